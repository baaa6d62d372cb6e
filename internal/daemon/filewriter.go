package daemon

import (
	"io"
	"net/http"

	"patchcast/internal/daemon/quicktcp"
)

// fileWriter is an answer whose header leaves together with the start of a file.
type fileWriter struct {
	http.ResponseWriter
	request *http.Request
}

func (w fileWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w fileWriter) ReadFrom(r io.Reader) (int64, error) {
	c, isKnown := w.request.Context().Value(markedConnKey{}).(*markedConn)
	if _, isSection := r.(*io.SectionReader); isSection && isKnown && w.request.TLS == nil {
		if err := quicktcp.WithMore(c.conn, http.NewResponseController(w.ResponseWriter).Flush); err != nil {
			return 0, err
		}
	}
	return io.Copy(w.ResponseWriter, r)
}
