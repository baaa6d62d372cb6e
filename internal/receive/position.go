package receive

import (
	"context"
	"time"

	"patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Want records that the player needs the bytes before the offset end now, if it reads them.
func (p *Playback) Want(end units.Bytes) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.player.Want(end)
}

// SetPosition records the play time of a player that has seeked.
func (p *Playback) SetPosition(at time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.player.Want(player.WantedAt(p.curve, at))
	p.screen.moveTo(at)
}

// markPlaying tells the proxy that the viewer has started or stopped at an offset, unless it knows that already. The
// caller must hold mu, unless p is not yet shared.
func (p *Playback) markPlaying(isPlaying bool, at units.Bytes) {
	if p.isStopped == isPlaying && !p.video.Live {
		p.isStopped = !isPlaying
		p.mark(wire.Mark{Version: p.video.Version, Offset: at, Stops: p.isStopped})
	}
}

// markEnd tells the proxy where the viewer has left. A viewer who has all of the rest counts as watching it.
func (p *Playback) markEnd(isComplete bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !isComplete {
		p.markPlaying(false, p.player.Needed(time.Now()))
	}
	if hasReadHeader := p.video.RoundDown(p.start) > 0 && p.receiver.nextMissing(0) > 0; hasReadHeader {
		p.mark(wire.Mark{Version: p.video.Version, Stops: true}) // the proxy took that read for a viewing of its own
	}
}

// fetchCurve gets a stored video's curve. An older proxy has no curves, so the video is then taken to have a constant
// rate.
func (p *Playback) fetchCurve(ctx context.Context, source CheckedSource) {
	m := p.video
	if m.Live {
		return
	}
	// On a short link, such a video comes later than its stream would bring it, and is still in time.
	outlastsStream := units.Seconds(m.Seconds)-m.Length() > 2*video.InHand
	curve, err := source.Curve(ctx, m)
	if err != nil {
		curve = video.SteadyCurve(m)
	} else if outlastsStream {
		p.buffer.setCurve(curve)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.screen.hasSkipped { // otherwise the player itself has said where it is
		p.screen.at = curve.TimeAt(p.curve.OffsetAt(p.screen.at))
	}
	p.curve = curve
	p.player.SetCurve(curve)
}
