package live

import (
	"context"
	"io"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
	"patchcast/origin/internal/library"
)

// The methods in this file serve live events through the same interface as a library serves stored videos.

func (s *Recorder) event(m video.Manifest) (*Event, error) {
	if e := s.Find(m.Version); e != nil {
		return e, nil
	}
	if m.IsAwaited() {
		return nil, daemon.ErrAwaited
	}
	return nil, daemon.ErrGone
}

// Edge returns the event's edge, which tracks how much of the event has been aired.
func (s *Recorder) Edge(m video.Manifest) *video.Edge {
	e, err := s.event(m)
	if err != nil {
		gone := video.NewEdge()
		gone.Fail(err)
		return gone
	}
	return e.edge
}

// Hashes computes a complete page of hashes from the recording. Pages are not cached, since each site requests an old
// page only about once.
func (s *Recorder) Hashes(_ context.Context, m video.Manifest, p video.Page) (video.Hashes, error) {
	e, err := s.event(m)
	if err != nil {
		return nil, err
	}
	return e.hash(span.Of(video.Block(p)*video.PageBlocks, video.Block(p+1)*video.PageBlocks))
}

// Segments returns the event's segments that have begun to be aired.
func (s *Recorder) Segments(_ context.Context, m video.Manifest) (video.Segments, error) {
	e, err := s.event(m)
	if err != nil {
		return video.Segments{}, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.segmentsBefore(e.aired), nil
}

// Start returns the offset of the keyframe at or before the play time at.
func (s *Recorder) Start(ctx context.Context, m video.Manifest, at time.Duration) (units.Bytes, error) {
	segments, err := s.Segments(ctx, m)
	if err != nil {
		return 0, err
	}
	return segments.List[segments.At(at)].Offset, nil
}

// Subtitles returns no tracks, because live events have no subtitle files.
func (*Recorder) Subtitles(context.Context, video.Manifest) ([]subtitle.Track, error) {
	return nil, nil
}

// Fetch writes the given ranges of an event to w, in order.
func (s *Recorder) Fetch(_ context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	e, err := s.event(m)
	if err != nil {
		return err
	}
	return e.fetch(w, ranges...)
}

// FetchChecked is the same as Fetch. An event's hashes are computed from its recording, so there is nothing independent
// to verify against.
func (s *Recorder) FetchChecked(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	return s.Fetch(ctx, w, m, ranges...)
}

// OpenForStream returns a non-blocking reader of an event's data, for the pacer.
func (s *Recorder) OpenForStream(m video.Manifest) library.Stream {
	e := s.Find(m.Version)
	open := func(int64) (io.ReaderAt, func(), error) { return e.file.acquire() }
	return streamData{ReadAhead: disk.NewReadAhead(open), event: e}
}

type streamData struct {
	*disk.ReadAhead
	event *Event // nil if the event is gone
}

func (d streamData) ReadAt(p []byte, off int64) (int, error) {
	if d.event == nil {
		return 0, daemon.ErrGone
	}
	return d.event.readFrom(d.ReadAhead, p, off)
}
