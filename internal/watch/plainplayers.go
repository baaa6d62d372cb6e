package watch

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// A television or a plain player says nothing of itself. It counts as playing while it is being sent video, or has some
// in hand, and never as stalling.

// attendFor speaks for a viewer who has no page, until that viewer has no viewing left.
func (vs *viewings) attendFor(who viewer, m video.Manifest) {
	const step = time.Second / 2
	p := wire.Presence{Viewer: rand.Text(), ID: m.ID}
	for isOpen := true; isOpen && wait.For(vs.open, step); {
		vs.mu.Lock()
		all := vs.byViewer[who]
		at := slices.IndexFunc(all, func(v *viewing) bool {
			return v.requests > 0 || time.Since(v.lastUsed) < v.start.Lead
		})
		if p.Doing, isOpen = wire.Idle, len(all) > 0; at >= 0 {
			v := all[at]
			v.played += step
			p.Doing, p.At = wire.Playing, wire.SecondsOf(playTimeAt(m, v.start.Offset)+v.played)
		}
		if !isOpen {
			delete(vs.attended, who)
		}
		vs.mu.Unlock()
		p.Add(p.Doing, step)
		vs.attend(vs.open, m, p)
	}
}

func (vs *viewings) attend(ctx context.Context, m video.Manifest, p wire.Presence) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return vs.library.Attend(ctx, m, p) == nil
}

// playTimeAt estimates the play time at an offset from the video's mean rate.
func playTimeAt(m video.Manifest, offset units.Bytes) time.Duration {
	return units.Seconds(m.Seconds * float64(offset) / float64(max(1, m.Known())))
}
