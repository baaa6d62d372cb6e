package upstream

import (
	"cmp"
	"time"
)

// UrgentWithin is how close to its play time a byte becomes urgent.
const UrgentWithin = 3 * time.Second

// Urgency orders the pieces in a Fetcher's queue. The piece that is played first goes first, so a brief shortage drains
// all viewers' buffers evenly. Among urgent pieces the highest priority goes first, so in a lasting shortage the
// viewers who fit play on, and the others wait.
type Urgency struct {
	Yields   bool      // the piece goes after all that do not, as when its viewer already has to wait
	Due      time.Time // when the piece is played
	Priority int       // zero is the highest
}

func (u Urgency) compare(other Urgency, now time.Time) int {
	switch {
	case u.Yields && !other.Yields:
		return 1
	case other.Yields && !u.Yields:
		return -1
	}
	slack := func(u Urgency) time.Duration { return max(u.Due.Sub(now), UrgentWithin) }
	return cmp.Or(
		cmp.Compare(slack(u), slack(other)), cmp.Compare(u.Priority, other.Priority), u.Due.Compare(other.Due))
}
