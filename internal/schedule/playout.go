package schedule

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// Playout models a player that starts as soon as it has its first block and never pauses, and counts its stalls. With
// no Curve it assumes the earliest deadlines that the manifest allows, so a real player stalls no more often.
type Playout struct {
	Video  video.Manifest
	Curve  *video.Curve
	From   units.Bytes
	Stalls int

	start time.Time   // moves later with each stall
	ready units.Bytes // how many bytes after From can be played
}

// Advance records that every byte before offset to is playable at now. It counts a stall if the player had already run
// out of data.
func (p *Playout) Advance(now time.Time, to units.Bytes) {
	if to-p.From <= p.ready {
		return
	}
	if p.ready == 0 {
		p.start = now
	}
	lasts := PlayTime(p.Video, p.ready)
	if p.Curve != nil {
		lasts = max(lasts, p.Curve.TimeAt(p.From+p.ready)-p.Curve.TimeAt(p.From))
	}
	if late := now.Sub(p.start) - lasts; late > 0 {
		p.Stalls++
		p.start = p.start.Add(late)
	}
	p.ready = to - p.From
}

// Gain moves the player forward by d. A negative d accounts for a pause.
func (p *Playout) Gain(d time.Duration) { p.start = p.start.Add(-d) }

// Played returns how much the player has played, if it has not run out of data since the last call of Advance.
func (p *Playout) Played(now time.Time) time.Duration {
	if p.ready == 0 {
		return 0
	}
	return max(0, now.Sub(p.start))
}

// At estimates the player's offset at now, from the video's mean rate.
func (p *Playout) At(now time.Time) units.Bytes {
	return p.From + units.Bytes(min(float64(p.ready), now.Sub(p.start).Seconds()/p.Video.Seconds*float64(p.Video.Size)))
}

// PlayTime returns the earliest time, measured from the start of play, at which a player can need the byte at offset.
func PlayTime(m video.Manifest, offset units.Bytes) time.Duration {
	if offset < m.Head {
		return time.Duration(float64(video.InHand) * float64(offset) / float64(m.Head))
	}
	return video.InHand + m.Rate.Time(offset-m.Head)
}
