package live

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/wire"
	"patchcast/origin/internal/media"
)

// minFileLength is the least that a body of known length must have. A sink that sends each buffer as a request of its
// own would otherwise begin an event with every one.
const minFileLength = 200 * time.Millisecond

// Publish records the body of r as an event, and responds when the body has ended. The caller must have checked the
// publish token.
func (s *Recorder) Publish(w http.ResponseWriter, r *http.Request, id string) error {
	control := http.NewResponseController(w)
	src := Source{ID: id, Address: daemon.Caller(r), Holds: r.URL.Query().Has("hold")}
	src.Disconnect = func() { _ = control.SetReadDeadline(time.Unix(1, 0)) } // every real connection has deadlines
	if r.ContentLength >= 0 {
		src.minLength = minFileLength
	}
	if r.Header.Get("Content-Range") != "" { // RFC 9110, section 14.5
		return wire.Errorf(http.StatusBadRequest,
			"an event must be one request: in GStreamer, use rtmp2sink or srtsink")
	}
	// Refuse before the first read, which sends the 100 Continue that ffmpeg may wait for.
	if err := s.Check(src); err != nil {
		return err
	}

	start := make([]byte, media.SniffSize)
	_ = control.SetReadDeadline(time.Now().Add(ReconnectTimeout))
	n, _ := io.ReadFull(r.Body, start) // an error recurs at the next read
	if !media.BeginsAsTS(start[:n]) {
		return wire.Errorf(http.StatusUnsupportedMediaType,
			"the body must be an MPEG-TS with packets of 188 bytes: give ffmpeg -f mpegts")
	}
	_ = control.SetReadDeadline(time.Time{})
	e, err := s.Record(r.Context(), src, io.MultiReader(bytes.NewReader(start[:n]), r.Body))
	if err != nil {
		return wire.Errorf(cmp.Or(wire.StatusOf(err), http.StatusBadRequest), "%v", err)
	}

	// Wait for the recording to be indexed, so that a script that publishes and then requests the video finds it.
	const indexTimeout = 5 * time.Second
	if e.hasEnded() {
		select {
		case <-e.released:
		case <-time.After(indexTimeout):
		case <-r.Context().Done():
		}
	}
	return daemon.Reply(w, e.status())
}
