package receive

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// screen estimates what the player of a stored video shows, from what it says and from what has arrived for it.
type screen struct {
	at         time.Duration // the play time
	read       units.Bytes   // where the last read has ended
	speed      float64
	hasSkipped bool // the player has said where it is
	hasBegun   bool // the picture has moved since the start, or since the last seek
}

// beginsWith is what a player is taken to have in hand before its picture moves. The wait for that is no stall.
const beginsWith = 2 * video.InHand

// moveTo follows a player that has said where it is. A small correction is no seek.
func (s *screen) moveTo(at time.Duration) {
	s.at, s.hasSkipped, s.hasBegun = at, true, s.hasBegun && (at-s.at).Abs() < beginsWith
}

// advance plays for the time elapsed, as far as has, and returns how that time was spent.
func (s *screen) advance(elapsed, has time.Duration, hasAll bool) (spent wire.Spent, doing wire.Doing) {
	if !s.hasBegun && (hasAll || has-s.at >= beginsWith) {
		s.hasBegun, elapsed = true, elapsed/2 // it has begun at some time since the last look
	}
	if !s.hasBegun || s.speed == 0 {
		return spent, wire.Idle
	}
	played := max(0, min(elapsed, time.Duration(float64(has-s.at)/s.speed)))
	s.at += time.Duration(float64(played) * s.speed)
	spent.Add(wire.Playing, played)
	switch {
	case played == elapsed:
		return spent, wire.Playing
	case hasAll:
		return spent, wire.Idle
	}
	spent.Add(wire.Stalling, elapsed-played)
	return spent, wire.Stalling
}

// Look estimates how the player has spent the time since the last look, what it is doing now, and its play time.
func (p *Playback) Look(elapsed time.Duration) (spent wire.Spent, doing wire.Doing, at time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	curve, s := p.curve, &p.screen
	// A player that reads, but is not waiting for a read, has more in hand than the estimate.
	isFed := p.waiting == 0 && p.hasWaited
	if p.video.Live {
		if doing = p.buffer.liveDoing(); p.player.IsPaused() {
			doing = wire.Idle
		} else if doing == wire.Stalling && isFed {
			doing = wire.Playing
		}
		spent.Add(doing, elapsed)
		return spent, doing, 0
	}
	from := max(curve.OffsetAt(s.at), p.player.Start())
	ready, _, err := p.buffer.ready(from)
	has := curve.TimeAt(from + ready)
	isResting := p.player.IsResting()
	if isResting { // it has stopped reading, so it plays what it has read and is then taken to be paused
		has = min(has, curve.TimeAt(p.screen.read))
	} else if isFed && err == nil && s.hasBegun {
		has = max(has, s.at+time.Duration(float64(elapsed)*s.speed))
	}
	spent, doing = s.advance(elapsed, has, err != nil || isResting)
	return spent, doing, s.at
}
