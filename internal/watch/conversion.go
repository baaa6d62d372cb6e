package watch

import (
	"context"
	"errors"
	"io"
	"math"
	"net/http"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
	"patchcast/internal/watch/normalise"
	"patchcast/internal/wire"
)

// conversion is a normaliser that is reading an MPEG-TS for one viewer. A viewing keeps it between requests, so that a
// request which continues the last converts only what is new. Any other request starts again at a keyframe.
type conversion struct {
	*normalise.Normaliser
	read    units.Bytes // the offset of the next byte to convert
	isEnded bool
	formats [2]*normalise.Format // of each track's latest run
	// next is what a request must ask for to continue: an offset for the page, or a segment for HLS.
	next cursor
}

type cursor struct {
	offset  units.Bytes
	segment int
	options string // a request with other options needs another normaliser
}

// theEnd is later than any frame.
const theEnd ts.Time = math.MaxInt64

// startOf returns where a conversion of segment n begins. The first segment takes in all that is before its keyframe.
func startOf(segments video.Segments, n int) video.Segment {
	if n == 0 && segments.Forgotten == 0 {
		return video.Segment{}
	}
	return segments.List[n]
}

func newConversion(first video.Segment, config normalise.Config) *conversion {
	config.Start, config.PID = ts.TimeOf(first.Seconds), first.PID
	return &conversion{Normaliser: normalise.New(config), read: first.Offset}
}

// advance waits until v has more of the video, or until ready ends, and converts up to limit bytes of it.
func (c *conversion) advance(ctx, ready context.Context, v Viewing, limit units.Bytes) error {
	end, err := v.Ready(ready, c.read)
	if err == nil {
		err = v.Copy(ctx, c, span.Of(c.read, min(end, c.read+limit)))
	}
	if errors.Is(err, io.EOF) {
		c.isEnded, err = true, c.Close()
	}
	if errors.As(err, new(*normalise.UnsupportedError)) || errors.Is(err, normalise.ErrTooLarge) {
		return wire.Errorf(http.StatusUnsupportedMediaType, "%v", err)
	}
	return err
}

func (c *conversion) Write(p []byte) (int, error) {
	c.read += units.Bytes(len(p))
	return c.Normaliser.Write(p)
}

var errNotTS = wire.Errorf(http.StatusNotFound, "only an MPEG-TS has this route: play the video from /play")
