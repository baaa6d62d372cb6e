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

// A television or a plain player says nothing of itself. It counts as playing while it has a request open or has video
// in hand, and never as stalling.

// plainPlayer is one person among the viewers who have the same address and user agent.
type plainPlayer struct{ name string }

// playerOf returns the person whose new viewing v is. A request for the start, while another is running, is taken to
// come from someone else. The caller must hold mu.
func (vs *viewings) playerOf(v *viewing, m video.Manifest) *plainPlayer {
	isBusy := slices.ContainsFunc(vs.byViewer[v.viewer], func(other *viewing) bool { return other.requests > 0 })
	if vs.lastPlayer[v.viewer] == nil || v.start.Offset == 0 && isBusy {
		player := &plainPlayer{name: rand.Text()}
		vs.lastPlayer[v.viewer] = player
		vs.closing.Go(func() { vs.attendFor(v.viewer, player, m) })
	}
	return vs.lastPlayer[v.viewer]
}

// attendFor speaks for a plain player, until that has been idle for as long as a page may be.
func (vs *viewings) attendFor(who viewer, player *plainPlayer, m video.Manifest) {
	const step = time.Second / 2
	p := wire.Presence{Viewer: player.name, ID: m.ID}
	for lastPlayed := time.Now(); wait.For(vs.open, step); {
		wasIdle := p.Doing == wire.Idle
		vs.mu.Lock()
		all := vs.byViewer[who]
		at := slices.IndexFunc(all, func(v *viewing) bool {
			return v.player == player && (v.requests > 0 || time.Since(v.lastUsed) < v.start.Lead)
		})
		if p.Doing = wire.Idle; at >= 0 {
			v := all[at]
			v.played, lastPlayed = v.played+step, time.Now()
			p.Doing, p.At = wire.Playing, wire.SecondsOf(playTimeAt(m, v.start.Offset)+v.played)
		}
		hasLeft := time.Since(lastPlayed) > pageIdleTimeout
		if hasLeft && vs.lastPlayer[who] == player {
			delete(vs.lastPlayer, who)
		}
		vs.mu.Unlock()
		if hasLeft {
			return
		}
		if p.Add(p.Doing, step); (at >= 0 || !wasIdle) && vs.attend(vs.open, m, p) && p.Watched > 0 {
			p.Told = new(p.Spent)
		}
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
