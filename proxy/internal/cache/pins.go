package cache

import (
	"context"
	"maps"
	"slices"
	"sync"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/wire"
)

// A pinned video comes first by a stream that the sites share. The filler then fetches whatever that has not brought.

// streamedPins is the set of the pinned videos whose stream is over.
type streamedPins struct {
	mu       sync.Mutex
	versions map[video.Version]bool
}

func (s *streamedPins) has(v video.Version) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.versions[v]
}

// isDue reports whether a video is pinned, and within its hours.
func (p *fillPlan) isDue(v video.Version) bool {
	return p != nil && slices.Contains(p.pins, wire.PlannedPin{Version: v})
}

// StreamPins calls stream for each pinned video that the disk lacks, until ctx ends. Every site takes them in the
// plan's order, one at a time, and so stays in step with the others.
func (f *Filler) StreamPins(ctx context.Context, stream func(context.Context, video.Manifest)) {
	for ctx.Err() == nil {
		m, found := f.nextPin()
		if !found {
			wait.For(ctx, fillRetry/4)
			continue
		}
		if f.cache.Prefix(m.Version) < m.Size && m.Rate <= f.rate {
			streaming, stop := context.WithCancel(ctx)
			go func() {
				defer stop()
				for streaming.Err() == nil && f.plan.Load().isDue(m.Version) && !f.cache.Catalog().HasWithdrawn(m) {
					wait.For(streaming, fillRetry)
				}
			}()
			stream(streaming, m)
			stop()
		}
		f.streamed.mu.Lock()
		f.streamed.versions[m.Version] = true
		f.streamed.mu.Unlock()
	}
}

// nextPin returns the first pinned video that is due and has had no stream since it became due.
func (f *Filler) nextPin() (video.Manifest, bool) {
	plan := f.plan.Load()
	if plan == nil {
		return video.Manifest{}, false
	}
	f.streamed.mu.Lock()
	defer f.streamed.mu.Unlock()
	maps.DeleteFunc(f.streamed.versions, func(v video.Version, _ bool) bool { return !plan.isDue(v) })
	for _, pin := range plan.pins {
		m, isOffered := f.cache.Catalog().Version(pin.Version)
		if isOffered && !pin.Waits && !f.streamed.versions[m.Version] {
			return m, true
		}
	}
	return video.Manifest{}, false
}
