package budget

import (
	"math"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
)

// overtakeBy is how much more valuable a claim must be to pass an older one. Below that the two count as equals.
const overtakeBy = 1.5

// yieldAfter is how long a viewer who seems to fit may wait, before the viewers of higher priority rebuild their
// reserves at its expense. Without their reserves, they too would stall at the link's next wobble.
const yieldAfter = 2 * time.Second

// rank updates each claim's need and priority. Value is viewers served for each bit, and a live event, which cannot
// wait, outranks every stored video. A claim that does not fit beside those before it goes to the end, so that it
// cannot starve smaller ones that would fit. The caller must hold mu.
func (l *Link) rank(now time.Time) {
	type audience struct {
		version video.Version
		isLive  bool
	}
	followers := make(map[audience]int)
	for _, c := range l.claims {
		if !c.leads() {
			followers[audience{c.Video.Version, c.isLive()}]++
		}
	}
	value := func(c *Claim) float64 {
		viewers := 1
		if c.leads() {
			viewers += followers[audience{c.Video.Version, c.isLive()}]
		}
		return float64(viewers) / float64(c.meanRate())
	}
	overtakes := func(c, older *Claim) bool {
		if c.isLive() != older.isLive() {
			return c.isLive()
		}
		return value(c) > overtakeBy*value(older)
	}
	for i := range l.claims { // an insertion sort, since overtakes is no strict order
		for ; i > 0 && overtakes(l.claims[i], l.claims[i-1]); i-- {
			l.claims[i], l.claims[i-1] = l.claims[i-1], l.claims[i]
		}
	}

	capacity := l.capacity()
	spare := capacity
	l.firstWaiting = math.MaxInt
	for i, c := range l.claims {
		// The site may hold the reserve, so look beyond it too, or at the last block if that comes sooner.
		ahead := min(schedule.MaxInHand+2*video.InHand, c.due(c.Video.Known()-c.Video.BlockSize, now).Sub(now))
		c.need = max(c.needAt(now), c.needAt(now.Add(max(0, ahead))))
		fits := capacity == 0 || c.need <= spare
		if capacity > 0 {
			c.room = spare
		}
		if fits {
			spare -= c.need
			c.priority = i
		} else {
			c.priority = len(l.claims) + i
		}
		if !c.waitingSince.IsZero() && (!fits || c.lastWaited.Sub(c.waitingSince) > yieldAfter) {
			l.firstWaiting = min(l.firstWaiting, c.priority)
		}
	}
}
