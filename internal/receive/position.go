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
	notify(p.sought)
	p.mu.Lock()
	defer p.mu.Unlock()
	curve := p.curve
	if curve.Offsets == nil { // it is on its way
		curve = video.CurveOf(p.video, nil)
	}
	p.player.Want(player.WantedAt(curve, at))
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

// fetchCurve gets a stored video's curve once it matters. The player model needs it after a seek. The playout model
// needs it for a video that is much longer than its stream: on a short link that comes later than the stream would
// bring it, and is still in time. An older proxy has no curves, so the video is then taken to have a constant rate.
func (p *Playback) fetchCurve(ctx context.Context, source CheckedSource) {
	m := p.video
	if m.Live {
		return
	}
	outlastsStream := units.Seconds(m.Seconds)-m.Length() > 2*video.InHand
	if !outlastsStream && p.start == 0 {
		select {
		case <-ctx.Done():
			return
		case <-p.sought:
		}
	}
	curve, err := source.Curve(ctx, m)
	if err != nil {
		curve = video.CurveOf(m, nil)
	} else if outlastsStream {
		p.buffer.setCurve(curve)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.curve = curve
	p.player.SetCurve(curve)
}

// Doing estimates what the player is doing, and its play time.
func (p *Playback) Doing() (wire.Doing, time.Duration) {
	p.mu.Lock()
	curve, isPaused, isWaiting := p.curve, p.player.IsPaused(), p.waiting > 0 || !p.hasWaited
	p.mu.Unlock()
	if curve.Offsets == nil {
		curve = video.CurveOf(p.video, nil)
	}
	doing, at := p.buffer.doing(curve)
	switch {
	case isPaused || doing == wire.Stalling && p.buffer.failure() != nil:
		return wire.Idle, at
	case doing == wire.Stalling && !isWaiting: // a player that asks for nothing has more in hand than the model
		return wire.Playing, at
	}
	return doing, at
}
