package watch

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"patchcast/internal/daemon"
	model "patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
)

const (
	// seekLead is the minimum lead after a seek. It lets a player decode from a keyframe to the frame that it wants,
	// since encoders seldom use a longer keyframe interval.
	seekLead = 10 * time.Second
	maxLead  = 30 * time.Second
	// liveMargin is the minimum distance behind the live edge at which a player starts.
	liveMargin = time.Second
	// maxShortRange fits in the buffers of a browser that has stopped reading, so that the response still ends.
	maxShortRange units.Bytes = 2 << 20
)

// play serves a stored video with byte ranges, or streams a live event from near its live edge.
func (s *Site) play(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	// A player keeps the URL to which it is redirected, so it never gets ranges of two renditions.
	from, isOpen := openRange(r)
	isFirst := r.Header.Get("Range") == "" || isOpen && from == 0
	if m.HasRenditions && isFirst && !r.URL.Query().Has(versionQuery) {
		if choice, err := s.config.Library.Renditions(r.Context(), m.ID); err == nil && choice.Chosen != m.Version {
			query := r.URL.Query()
			query.Set(versionQuery, string(choice.Chosen))
			w.Header().Set("Location", "play?"+query.Encode()) // relative, as a front end may add a prefix
			w.WriteHeader(http.StatusTemporaryRedirect)
			return nil
		}
	}
	if !m.Live {
		return s.playRanges(w, r, m)
	}
	segments, err := s.config.Library.Segments(r.Context(), m)
	if err != nil {
		return err
	}
	w.Header().Set("Accept-Ranges", "none")
	start := Start{Offset: segments.List[segments.At(units.Seconds(m.Seconds)-liveMargin)].Offset, Live: true}
	daemon.Unbuffered(w)
	w.Header().Set("Content-Type", m.MediaType)
	w.Header().Set("Cache-Control", "no-store")
	if r.Method == http.MethodHead {
		return nil
	}
	body := &trackingWriter{w: byterange.Flushing(w, w)}
	err = s.copy(body, r, m, start, m.Size)
	if errors.Is(err, io.EOF) {
		return nil
	} else if err != nil && body.written {
		panic(http.ErrAbortHandler) // abort the response, so that the truncated body does not look complete
	}
	return err
}

func (s *Site) playRanges(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	lead, _, err := numberParam(r, leadQuery, maxLead.Seconds())
	if err != nil {
		return err
	}
	startAt := func(offset units.Bytes) Start {
		start := Start{Offset: offset, Lead: units.Seconds(lead)}
		if offset > m.Head {
			start.Lead = max(2*start.Lead, seekLead)
		}
		return start
	}
	send := func(body io.Writer, part byterange.Range) error {
		return s.copy(body, r, m, startAt(part.From), part.To)
	}

	// A browser allows itself six connections. One that asks for the rest of a range by itself says so, and gets
	// only what is ready, so that any number of tabs can take turns.
	if from, isOpen := openRange(r); isOpen && from < m.Size && r.URL.Query().Has("short") {
		v, err := s.viewings.acquire(r, m, startAt(from))
		if err != nil {
			return err
		}
		defer s.viewings.release(v)
		end, err := v.Ready(r.Context(), from)
		if err != nil {
			return err
		}
		r = r.Clone(r.Context())
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, min(end, from+maxShortRange)-1))
		w.Header().Set("Cache-Control", "no-store")
		send = func(body io.Writer, part byterange.Range) error { return v.Copy(r.Context(), body, part) }
	}

	daemon.Unbuffered(w)
	return byterange.Serve(w, r, byterange.File{
		Size:      m.Size,
		Tag:       string(m.Version),
		MediaType: m.MediaType,
		Copy: func(body io.Writer, ranges ...byterange.Range) error {
			for _, part := range ranges {
				if err := send(byterange.Flushing(body, w), part); err != nil {
					return err
				}
			}
			return nil
		},
	})
}

// openRange returns the offset in a request for all of a file from there on.
func openRange(r *http.Request) (from units.Bytes, ok bool) {
	spec, isBytes := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	number, isOpen := strings.CutSuffix(spec, "-")
	offset, err := strconv.ParseUint(number, 10, 63)
	return units.Bytes(offset), isBytes && isOpen && err == nil && r.Method == http.MethodGet
}

// copy writes the video from start up to the offset end, through the viewing that the request belongs to.
func (s *Site) copy(w io.Writer, r *http.Request, m video.Manifest, start Start, end units.Bytes) error {
	speed, speedGiven, err := numberParam(r, speedQuery, model.MaxSpeed)
	if err != nil {
		return err
	}
	v, err := s.viewings.acquire(r, m, start)
	if err != nil {
		return err
	}
	defer s.viewings.release(v)
	if speedGiven {
		v.SetSpeed(speed)
	}
	// Send the response header now. A player that requests its next segment early may stop reading the current segment
	// until it has the new response's status.
	if start.Offset > v.start.Offset {
		if _, err := w.Write(nil); err != nil {
			return err
		}
	}
	return v.Copy(r.Context(), w, span.Of(start.Offset, end))
}

type trackingWriter struct {
	w       io.Writer
	written bool
}

func (b *trackingWriter) Write(p []byte) (int, error) {
	b.written = true
	return b.w.Write(p)
}
