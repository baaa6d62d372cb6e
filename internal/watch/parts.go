package watch

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"mime/multipart"
	"net/http"
	"strings"
	"sync"
	"time"

	"patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
	"patchcast/internal/watch/normalise"
)

// The watch page takes an MPEG-TS in parts: each request gets whatever has arrived since the last, and ends. Whole
// segments would put an event a keyframe interval further behind. One long response would keep one of the six
// connections that a browser allows itself, so a seventh tab would never load.

const (
	// partTimeout is how long a request waits for more of the video before it is answered with nothing.
	partTimeout = 500 * time.Millisecond
	// A part has at most partLength of the video, or minPartLimit bytes if that is more.
	partLength               = 2 * time.Second
	minPartLimit units.Bytes = 256 << 10
	// reordering is how long after a segment's time its first frame may be shown.
	reordering = 250 * time.Millisecond
)

// partRequest is the query of a request for a part. With neither an offset nor a time, it asks for the start of a
// stored video, or for what is happening now in an event.
type partRequest struct {
	from      units.Bytes // the last answer's next; zero to start anew
	position  time.Duration
	isPlaced  bool // position is given
	hasSeeked bool
	without   string
}

func parsePartRequest(r *http.Request) (partRequest, error) {
	from, _, fromErr := numberParam(r, "from", float64(video.LiveSize))
	seconds, isPlaced, err := numberParam(r, "t", math.MaxInt32)
	request := partRequest{from: units.Bytes(from), position: units.Seconds(seconds), isPlaced: isPlaced}
	request.hasSeeked = r.URL.Query().Has("seeked")
	request.without = r.URL.Query().Get("without")
	return request, errors.Join(fromErr, err)
}

// shortfall returns how much the player needs at once, beyond what c has converted. The play rate is enough for one
// who plays from the start, unless the normaliser has to see further ahead than usual.
func (p partRequest) shortfall(c *conversion) time.Duration {
	inHand := c.Reached().Duration() - p.position
	switch {
	case p.hasSeeked && inHand < player.SeekMargin:
		return maxLead // the video may be far busier here than its rate says
	case p.isPlaced && c.Held().Duration() > video.InHand:
		return video.InHand - inHand
	}
	return 0
}

// partNews describes an answer. Each run is a file of the form, and so is its header if its format is new.
type partNews struct {
	Next        units.Bytes `json:"next"`
	Reached     float64     `json:"reached"` // the second up to which both tracks have been sent
	IsEnded     bool        `json:"ended"`
	HasSound    bool        `json:"hasSound"`
	HasOpenKeys bool        `json:"hasOpenKeys"`
	LeftOut     ts.Codec    `json:"leftOut"`
	Runs        []runNews   `json:"runs"`
}

type runNews struct {
	Track     ts.Role  `json:"track"`
	Codec     ts.Codec `json:"codec"`
	MediaType string   `json:"type"`
	Start     float64  `json:"start"`
}

func (s *Site) part(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	if m.MediaType != video.MPEGTS {
		return errNotTS
	}
	request, err := parsePartRequest(r)
	if err != nil {
		return err
	}
	v, c, err := s.conversionFor(r, m, request)
	if err != nil {
		return err
	}
	defer s.viewings.releaseWith(v, c)

	limit := max(minPartLimit, m.Rate.In(partLength))
	if shortfall := request.shortfall(c); shortfall > 0 {
		v.Want(c.read + min(limit, m.Rate.In(shortfall)))
	}
	ready, cancel := context.WithTimeout(r.Context(), partTimeout)
	defer cancel()
	if !c.isEnded {
		err = c.advance(r.Context(), ready, v, limit)
	}
	if isJustEmpty := ready.Err() != nil && errors.Is(err, context.DeadlineExceeded); err != nil && !isJustEmpty {
		return err
	}
	c.next = cursor{offset: c.read, options: request.without}
	return writePart(w, c)
}

// conversionFor returns the conversion that request continues, or else a new one, and its viewing.
func (s *Site) conversionFor(r *http.Request, m video.Manifest, request partRequest) (*viewing, *conversion, error) {
	if request.from > 0 {
		if v, c := s.viewings.resumeConversion(r, m, cursor{offset: request.from, options: request.without}); c != nil {
			return v, c, nil
		}
	}
	at, isLive := request.position-reordering, m.Live && !request.isPlaced
	if isLive {
		at = units.Seconds(m.Seconds) - liveMargin
	}
	var first video.Segment // a cached video can start from here without the origin
	if at > 0 || request.from > 0 || m.Channel {
		segments, err := s.config.Library.Segments(r.Context(), m)
		if err != nil {
			return nil, nil, err
		}
		n := segments.At(at)
		if request.from > 0 { // the daemon has restarted, or an answer was lost
			n = segments.Containing(request.from)
		}
		first = startOf(segments, n)
	}
	lead := min(maxLead, max(0, at-units.Seconds(first.Seconds)))
	v, err := s.viewings.acquire(r, m, Start{Offset: first.Offset, Lead: lead, Live: isLive && request.from == 0})
	if err != nil {
		return nil, nil, err
	}
	config := normalise.Config{IsLive: m.Live}
	for codec := range strings.SplitSeq(request.without, ",") {
		config.Without = append(config.Without, ts.Codec(codec))
	}
	return v, newConversion(first, config), nil
}

// writePart sends all that c has converted as multipart/form-data, which a browser parses by itself.
func writePart(w http.ResponseWriter, c *conversion) error {
	news := partNews{
		Next: c.read, IsEnded: c.isEnded, HasSound: c.HasSound(), HasOpenKeys: c.HasOpenKeys(), LeftOut: c.LeftOut(),
		Reached: c.Reached().Seconds(), Runs: []runNews{},
	}
	body := partBuffers.Get().(*bytes.Buffer)
	defer partBuffers.Put(body)
	body.Reset()
	// The form adds nothing to a file's bytes, so they go straight into body. Writing to a buffer cannot fail.
	form := multipart.NewWriter(body)
	for i, run := range c.Take(theEnd) {
		f := run.Format
		news.Runs = append(news.Runs, runNews{f.Role, f.Codec, f.MediaType(), run.Start.Seconds()})
		if f != c.formats[f.Role] {
			header, err := normalise.Header(f)
			if err != nil {
				return err
			}
			c.formats[f.Role] = f
			_, _ = form.CreateFormFile(fmt.Sprint("header", i), "header")
			body.Write(header)
		}
		_, _ = form.CreateFormFile(fmt.Sprint("run", i), "run")
		normalise.WriteFragment(body, i+1, run)
	}
	text, err := json.Marshal(news)
	if err := errors.Join(err, form.WriteField("news", string(text)), form.Close()); err != nil {
		return err
	}
	return sendWhole(w, form.FormDataContentType(), body.Bytes())
}

var partBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func sendWhole(w http.ResponseWriter, mediaType string, body []byte) error {
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Content-Length", fmt.Sprint(len(body)))
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(body) // fails only if the caller has disconnected
	return nil
}
