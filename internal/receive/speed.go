package receive

import (
	"context"
	"time"

	"patchcast/internal/schedule/player"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video/units"
)

// The packet deadlines are updated every paceInterval for a player that has changed its speed, and otherwise every
// pauseInterval, to find out whether it has paused.
const paceInterval, pauseInterval = 100 * time.Millisecond, time.Second

// SetSpeed sets the player's speed: 1 is the play rate, and 0 is a pause. After the first call, the speed is no longer
// estimated from the player's reads.
func (p *Playback) SetSpeed(speed float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The screen follows only a reported speed, since a measured one mistakes a scene of a high rate for fast play.
	if p.screen.speed = 0; speed > 0 {
		p.screen.speed = min(speed, player.MaxSpeed)
	}
	p.followSpeed(speed, p.player.SetSpeed(speed, time.Now()))
}

// followSpeed is followPlayer after a change of speed. The caller must hold mu.
func (p *Playback) followSpeed(speed float64, gained time.Duration) {
	p.followPlayer(gained)
	if speed != 1 {
		wait.Notify(p.paced)
	}
}

// followPlayer passes the player's current need to the receiver, and advances the playout model by the time that the
// player has gained on the play rate. The caller must hold mu.
func (p *Playback) followPlayer(gained time.Duration) {
	p.buffer.gain(gained)
	p.receiver.updateNeed(p.player.Need(), p.player.IsFast())
	p.markPlaying(!p.player.IsResting(), p.player.Needed(time.Now()))
}

// keepPace updates the packet deadlines until ctx ends.
func (p *Playback) keepPace(ctx context.Context) {
	ticker := time.NewTicker(pauseInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.paced:
			ticker.Reset(paceInterval)
		case <-ticker.C:
		}
		p.mu.Lock()
		if p.waiting > 0 {
			p.player.Active(time.Now())
		}
		p.followPlayer(p.player.Advance(time.Now()))
		p.mu.Unlock()
	}
}

// starve records that a read has to wait for data, until done is called.
func (p *Playback) starve() (done func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.waiting++
	p.hasWaited = true
	now := time.Now()
	p.player.Active(now)
	gained := p.player.Advance(now) // which ends a rest that was only inferred
	if hasMoved := p.player.Starved(now); hasMoved || gained != 0 {
		p.followPlayer(gained)
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.waiting--
	}
}

// measureSpeed records that the player has consumed the video up to offset to, and that its last read took the given
// time. It applies any new estimate of the player's speed, unless SetSpeed has been called.
func (p *Playback) measureSpeed(m *speedMeter, to units.Bytes, took time.Duration) {
	speed, known := m.sample(p.video.Rate.Time(to), took, time.Now())
	if !known {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.player.ReportsSpeed() {
		p.followSpeed(speed, p.player.SetMeasuredSpeed(speed, time.Now()))
	}
}

// speedMeter estimates the speed of a player that does not report it. A player that is reading ahead consumes all
// available data at once, which says nothing about its speed. A player whose buffer is full applies backpressure, and
// consumes data exactly as fast as it plays, so only those periods are measured.
type speedMeter struct {
	since  time.Time // when the current measurement began; zero if there is no backpressure
	from   time.Duration
	window time.Duration // the length of the current measurement
}

const (
	// minBlockedTime is how long a player must take to accept data for the delay to count as backpressure.
	minBlockedTime = 10 * time.Millisecond
	// The first measurement is short, because it must finish before a fast player has used up the head.
	firstWindow, laterWindow = 500 * time.Millisecond, 3 * time.Second
	// A speed outside this range is treated as 1. Below minFast, the cause may be a scene with a high bit rate. Above
	// maxFast, the reader is a program that is not playing the video at all.
	minFast, maxFast = 1.35, 4.5
	// fastMargin overestimates the speed, so that data stays queued for the player and measurement can continue.
	fastMargin = 1.1
)

// reset abandons the current measurement, because the player has had to wait for data.
func (m *speedMeter) reset() { m.since = time.Time{} }

// sample records that the player has reached position, and took the given time to accept its last data. position is a
// byte offset expressed as time at the play rate. The result known is true only when a measurement completes.
func (m *speedMeter) sample(position, took time.Duration, now time.Time) (speed float64, known bool) {
	elapsed := now.Sub(m.since)
	switch {
	case took < minBlockedTime:
		return 0, false
	case m.since.IsZero():
		*m = speedMeter{since: now, from: position, window: firstWindow}
		return 0, false
	case elapsed < m.window:
		return 0, false
	}
	speed = float64(position-m.from) / float64(elapsed)
	*m = speedMeter{since: now, from: position, window: laterWindow}
	if speed < minFast || speed > maxFast {
		return 1, true
	}
	return fastMargin * speed, true
}
