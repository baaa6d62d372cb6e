package watch

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
	"patchcast/internal/watch/normalise"
	"patchcast/internal/wire"
)

// converted is a segment of the playlist of fragmented MP4.
type converted struct {
	number  int
	runs    []normalise.Run
	formats [2]*normalise.Format
}

// segmentHeader serves the initialization section for a segment, and for those after it up to the next discontinuity.
func (s *Site) segmentHeader(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	segment, err := s.convertSegment(r, m)
	if err != nil {
		return err
	}
	if slices.Contains(segment.formats[:], nil) {
		return wire.Errorf(http.StatusUnsupportedMediaType, "segment %d has no frames", segment.number)
	}
	header, err := normalise.Header(segment.formats[:]...)
	if err != nil {
		return err
	}
	return sendWhole(w, "video/mp4", header)
}

func (s *Site) segment(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	segment, err := s.convertSegment(r, m)
	if err != nil {
		return err
	}
	var body bytes.Buffer
	normalise.WriteFragment(&body, segment.number+1, segment.runs...)
	return sendWhole(w, "video/iso.segment", body.Bytes())
}

// convertSegment returns the frames that are decoded during the segment that r names. Some of its sound comes before it
// in the file and some after, so a new conversion starts a segment earlier, and each reads on into the next.
func (s *Site) convertSegment(r *http.Request, m video.Manifest) (converted, error) {
	const step = 64 << 10 // how much is converted between looks at how far that has reached
	segments, err := s.hlsSegments(r, m)
	if err != nil {
		return converted{}, err
	}
	number, _, err := numberParam(r, segmentQuery, float64(segments.Count()-1))
	if err != nil {
		return converted{}, err
	}
	n, until := int(number)-segments.Forgotten, theEnd
	if n < 0 {
		return converted{}, wire.Errorf(http.StatusGone, "%v", disk.ErrForgotten)
	}
	if n+1 < len(segments.List) {
		until = ts.TimeOf(segments.List[n+1].Seconds)
	} else if m.Live {
		return converted{}, wire.Errorf(http.StatusNotFound, "segment %d is not complete", int(number))
	}
	v, c, err := s.conversionOf(r, m, segments, n)
	if err != nil {
		return converted{}, err
	}
	defer s.viewings.releaseWith(v, c)
	for !c.isEnded && c.Reached() < until {
		if err := c.advance(r.Context(), r.Context(), v, step); err != nil {
			return converted{}, err
		}
	}

	earlier, runs := c.Take(ts.TimeOf(startOf(segments, n).Seconds)), c.Take(until)
	for _, run := range slices.Concat(earlier, runs) {
		c.formats[run.Format.Role] = run.Format
	}
	c.next.segment = int(number) + 1
	// The header has one format, so black goes where the segment also has a picture of its own.
	if picture := c.formats[ts.Picture]; picture != nil && !picture.IsBlack {
		runs = slices.DeleteFunc(runs, func(run normalise.Run) bool { return run.Format.IsBlack })
	}
	return converted{number: int(number), runs: runs, formats: c.formats}, nil
}

// conversionOf returns the conversion that has come to segment n, or else a new one, and its viewing.
func (s *Site) conversionOf(
	r *http.Request, m video.Manifest, segments video.Segments, n int,
) (*viewing, *conversion, error) {
	// A header cannot change within a segment, so the sound keeps to the format that the index gives. An origin that
	// names no PID gives none, and nor can the index tell that of LATM.
	config := normalise.Config{IsLive: segments.Event || m.Live}
	sound := segments.SoundOf(n)
	if segments.List[0].PID != 0 && sound.Codec != ts.LATM {
		config.Sound = &sound
	}
	wanted := cursor{segment: segments.Forgotten + n, options: fmt.Sprint(sound)}
	first := startOf(segments, segments.KeyedBefore(n))
	if segments.BeginsRun(n) && !segments.List[n].Mid { // a player may start its decoder afresh here
		first = startOf(segments, n)
	} else if v, c := s.viewings.resumeConversion(r, m, wanted); c != nil {
		return v, c, nil
	}
	lead, _, err := numberParam(r, leadQuery, maxLead.Seconds())
	if err != nil {
		return nil, nil, err
	}
	before := startOf(segments, n).Seconds - first.Seconds
	v, err := s.viewings.acquire(r, m, Start{Offset: first.Offset, Lead: min(maxLead, units.Seconds(lead+before))})
	if err != nil {
		return nil, nil, err
	}
	c := newConversion(first, config)
	c.next = wanted
	return v, c, nil
}
