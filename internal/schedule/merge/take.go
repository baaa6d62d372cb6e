package merge

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
)

const (
	// Horizon is how far ahead a proxy asks the origin for blocks.
	Horizon = 2 * time.Second
	// maxLateness is how long after its deadline a block is still sent. Viewers wait for a late block, and the limit
	// bounds the backlog that each call of Take has to look at.
	maxLateness = 10 * time.Second
	// latePoll is how often Take should be called while a block is overdue and not available.
	latePoll = 175 * time.Millisecond
)

// Take returns the blocks to start sending now, each with its deadline, and records them as sent. It skips blocks for
// which isAvailable returns false. It also returns when the caller should call Take again.
func (s *Scheduler) Take(now Time, isAvailable func(video.Block) bool) (start []Due, again Time) {
	for _, d := range s.Upcoming(now) {
		c := s.owner[d.Block]
		if at, lacked := s.ScheduledAt(d.Block); !lacked || at > now {
			continue // the block was reassigned earlier in this loop, together with a later block that was overdue
		}
		switch needed := c.base + s.offset(d.Block); {
		case needed < now-maxLateness:
			missed := span.Of(c.blocks.From, d.Block+1)
			c.blocks.From = missed.To
			s.reassign(c, missed, now)
		case isAvailable(d.Block):
			start = append(start, Due{Block: d.Block, At: needed})
			s.Sent(d.Block, now)
		case needed > now:
			s.assign(d.Block, c, now) // the block missed its turn, so book a later one if possible
		}
	}
	next, isBooked := s.Next()
	switch {
	case !isBooked:
		return start, now + time.Hour
	case next.At <= now:
		return start, now + latePoll
	default:
		return start, next.At
	}
}

// Offer tells the scheduler that block b is available now, but only briefly. If b is booked further ahead than Horizon,
// Offer records it as sent and returns true, and the caller must send it immediately. If a rate-limited member listens
// to b's band, Offer instead moves b to a free turn within Horizon, if there is one, and returns false.
func (s *Scheduler) Offer(b video.Block, now Time) (send bool) {
	if at, lacked := s.ScheduledAt(b); !lacked || at <= now+Horizon {
		return false
	}
	in := &s.bands[s.edges.Of(b)]
	if in.limited == 0 {
		s.Sent(b, now)
		return true
	}
	if n, found := in.earliest(now, now+Horizon); found {
		s.calendar.book(b, in.begins(n), &in.turns)
	}
	return false
}
