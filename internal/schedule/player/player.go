// Package player models where a video player is, and what it needs next. It does no I/O and reads no clock.
//
// A player does not say what it is doing. Only the offsets that it reads are visible, and it reads as fast as it can:
// to probe the start of the file, to inspect the end, to search for a time, and to fill its own buffer. The same rules
// (rules.go) classify those reads for both kinds of viewer:
//
//   - A client asks what to fetch for a read that has to wait, and whether the player has seeked ([Player.Blocked]).
//   - A proxy asks how far a browser may read ([Player.Allowed]), which is what a client would have by then.
//
// Both get each packet's deadline from [Player.Need]. The deadlines follow the player's seeks and its speed.
package player

import (
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

// Config describes the start of a viewing.
type Config struct {
	Video video.Manifest
	Start units.Bytes // at the start of a block
	// Lead is how far past the head the player must read before it plays.
	Lead time.Duration
	// MinProbe is how much the player may read at once from the start, if that is more than the usual probe.
	MinProbe units.Bytes
}

// Player models one player's progress through one video. It is not safe for concurrent use.
type Player struct {
	video video.Manifest
	lead  time.Duration
	began time.Time

	// line is where the current run of sequential playback begins: the burst served at the start of the viewing, or at
	// the last seek.
	line       burst
	lineBegan  time.Time
	reach      units.Bytes // the highest offset that sequential reads have reached
	need       schedule.Stream
	reserve    schedule.Reserve // to build from the start, and again after each seek
	pace       pace
	rest       rest
	isTireless bool

	curve              video.Curve // zero until it is known
	wanted, wantedFrom units.Bytes // the last call to Want, and the reach when the player fell behind it

	requests
}

// New returns a player that begins now, and builds no reserve (extra buffer).
func New(config Config, now time.Time) *Player {
	m, start := config.Video, config.Start
	probe := span.Of(start, start+max(ProbeSize(m), config.MinProbe))
	p := &Player{
		video: m,
		lead:  config.Lead,
		began: now,
		line:  burst{Span: probe, began: now.Add(-burstLength / burstSpeed)}, // so the probe may be read at once
		reach: start,
	}
	p.Begin(m, config.Lead, schedule.Reserve{}, now)
	return p
}

// Begin resets the packet deadlines, with the timing, the lead and the reserve (extra buffer) that the viewer's lease
// allows.
func (p *Player) Begin(timing video.Manifest, lead time.Duration, reserve schedule.Reserve, now time.Time) {
	p.reserve = reserve
	p.restart(timing, p.line.From, now.Add(-lead))
}

func (p *Player) restart(timing video.Manifest, from units.Bytes, at time.Time) {
	p.need = schedule.Reserving(timing, from, at, p.reserve)
	p.lineBegan = at
	p.pace.restart()
	p.rest = rest{active: p.rest.active, pausedAt: p.rest.pausedAt}
}

// Start returns the offset at which sequential playback began: the start of the viewing, or the last seek.
func (p *Player) Start() units.Bytes { return p.line.From }

// Played returns how much the player has played since sequential playback began.
func (p *Player) Played(now time.Time) time.Duration {
	return now.Sub(p.lineBegan) + p.pace.ahead - p.rest.postponed
}

// Need returns when each packet is needed. While the player rests, the result ends before the video does.
func (p *Player) Need() schedule.Stream { return p.need }

// IsFast reports whether the player plays faster than the play rate, or did so before it paused.
func (p *Player) IsFast() bool { return p.pace.isFast() }

// Speed returns the speed of a player that [Player.IsFast], and otherwise zero.
func (p *Player) Speed() float64 {
	if !p.IsFast() {
		return 0
	}
	return 1 + p.pace.surplus
}

// SetSpeed sets the speed that the player has reported: 1 is the play rate, and 0 a pause. Its result is that of
// [Player.Advance].
func (p *Player) SetSpeed(speed float64, now time.Time) (gained time.Duration) {
	p.pace.isReported = true
	gained = p.SetMeasuredSpeed(speed, now)
	if !p.pace.paused {
		p.rest.pausedAt = time.Time{}
	} else if p.rest.pausedAt.IsZero() {
		p.rest.pausedAt = now
	}
	return gained + p.Advance(now)
}

// IsPaused reports whether the player has said that it is paused, or has stopped reading for a while.
func (p *Player) IsPaused() bool { return p.pace.paused || p.IsResting() }

// ReportsSpeed reports whether SetSpeed has been called.
func (p *Player) ReportsSpeed() bool { return p.pace.isReported }

// SetMeasuredSpeed is SetSpeed for a speed that was estimated from the player's reads.
func (p *Player) SetMeasuredSpeed(speed float64, now time.Time) (gained time.Duration) {
	gained = p.Advance(now)
	p.pace.set(speed)
	return gained + p.Advance(now)
}

// Advance updates the packet deadlines for the player's speed and pauses. It returns how much the player has gained on
// the play rate since the last call, which is negative in a pause.
func (p *Player) Advance(now time.Time) (gained time.Duration) {
	gained, sooner := p.pace.advance(now)
	p.need = p.need.Earlier(sooner)
	return gained - p.followPauses(now)
}
