package merge

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
)

const (
	// Horizon is how far ahead a proxy asks the origin for blocks.
	Horizon = 2 * time.Second
	// giveUp is how late a block may be before its viewer is sure to have fetched it.
	giveUp = 700 * time.Millisecond
)

// Take returns the blocks to start now, each with when it was needed, and notes them as sent. It passes over those that
// are not at hand. It also returns when to ask again.
func (s *Scheduler) Take(now Time, atHand func(video.Block) bool) (start []Due, again Time) {
	for _, d := range s.Upcoming(now) {
		c := s.owner[d.Block]
		if at, lacked := s.Lacked(d.Block); !lacked || at > now {
			continue // it has been passed on, with a later block that was missed
		}
		switch needed := c.zero + s.offset(d.Block); {
		case needed < now-giveUp:
			missed := span.Of(c.blocks.From, d.Block+1)
			c.blocks.From = missed.To
			s.pass(c, missed, now)
		case atHand(d.Block):
			start = append(start, Due{Block: d.Block, At: needed})
			s.Sent(d.Block, now)
		case needed > now:
			s.give(d.Block, c, now) // it has missed its turn, and takes a later one if it can
		}
	}
	next, isBooked := s.Next()
	switch {
	case !isBooked:
		return start, now + time.Hour
	case next.At <= now:
		return start, now + giveUp/4
	default:
		return start, next.At
	}
}

// Offer says that a block has come to hand, and will not stay long. If it is not to be sent for a while, Offer notes it
// as sent and reports true, to have it sent at once. In a band that a limited member hears it gets an early turn
// instead, if there is one.
func (s *Scheduler) Offer(b video.Block, now Time) (send bool) {
	if at, lacked := s.Lacked(b); !lacked || at <= now+Horizon {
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
