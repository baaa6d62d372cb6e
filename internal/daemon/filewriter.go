package daemon

import (
	"io"
	"net/http"
	"time"

	"patchcast/internal/daemon/quicktcp"
	"patchcast/internal/wire/byterange"
)

// fileWriter is an answer whose header leaves together with the start of a file.
type fileWriter struct {
	http.ResponseWriter
	request *http.Request
	began   time.Time
}

// slowAnswer is the time after which an answer goes out as it is written. In the server's buffer, what trickles in from
// the origin could wait for longer than the caller does.
const slowAnswer = 100 * time.Millisecond

func (w fileWriter) Write(p []byte) (int, error) {
	if time.Since(w.began) < slowAnswer {
		return w.ResponseWriter.Write(p)
	}
	return byterange.Flushing(w.ResponseWriter, w.ResponseWriter).Write(p)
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
