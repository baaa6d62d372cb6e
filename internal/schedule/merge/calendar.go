package merge

import (
	"cmp"
	"container/heap"
	"slices"
	"sort"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
)

// turn is a stretch of time in which a band can send one block at the play rate. Turn n begins at n times its length.
type turn int64

// turns are those of one band.
type turns struct {
	lasts time.Duration
	taken span.Set[turn]
}

func (t *turns) begins(n turn) Time { return Time(n) * t.lasts }

// latest returns the last free turn that begins after now and by some time. If any order of the blocks would bring them
// all in time, giving each its last free turn does too, in whatever order they ask.
func (t *turns) latest(now, by Time) (turn, bool) {
	n, taken := turn(by/t.lasts), t.taken.Spans()
	if i := sort.Search(len(taken), func(i int) bool { return taken[i].To > n }); i < len(taken) && taken[i].From <= n {
		n = taken[i].From - 1
	}
	return n, t.begins(n) > now && t.begins(n) <= by
}

// earliest returns the first free turn that begins after now and by some time.
func (t *turns) earliest(now, by Time) (turn, bool) {
	n := t.taken.Reach(turn(now/t.lasts) + 1)
	return n, t.begins(n) <= by
}

// booking is when a block is to be sent.
type booking struct {
	Due
	in   *turns // nil if it goes out of turn
	slot int    // in the heap
}

// calendar has a booking for each block that somebody lacks.
type calendar struct {
	byBlock []*booking
	soonest bookings
}

// book replaces a block's booking. With turns, the time is the start of a free one.
func (c *calendar) book(b video.Block, at Time, in *turns) {
	c.cancel(b)
	if in != nil {
		n := turn(at / in.lasts)
		in.taken.Add(span.Of(n, n+1))
	}
	c.byBlock[b] = &booking{Due: Due{Block: b, At: at}, in: in}
	heap.Push(&c.soonest, c.byBlock[b])
}

func (c *calendar) cancel(b video.Block) {
	booked := c.byBlock[b]
	if booked == nil {
		return
	}
	if booked.in != nil {
		n := turn(booked.At / booked.in.lasts)
		booked.in.taken.Remove(span.Of(n, n+1))
	}
	heap.Remove(&c.soonest, booked.slot)
	c.byBlock[b] = nil
}

// upTo returns the blocks that are booked by some time, the soonest first.
func (c *calendar) upTo(by Time) (upcoming []Due) {
	var visit func(slot int)
	visit = func(slot int) {
		if slot < len(c.soonest) && c.soonest[slot].At <= by {
			upcoming = append(upcoming, c.soonest[slot].Due)
			visit(2*slot + 1)
			visit(2*slot + 2)
		}
	}
	visit(0)
	slices.SortFunc(upcoming, func(a, b Due) int {
		return cmp.Or(cmp.Compare(a.At, b.At), cmp.Compare(a.Block, b.Block))
	})
	return upcoming
}

// bookings is a heap, the soonest on top.
type bookings []*booking

func (h bookings) Len() int           { return len(h) }
func (h bookings) Less(i, j int) bool { return h[i].At < h[j].At }

func (h bookings) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *bookings) Push(x any) {
	b := x.(*booking)
	b.slot = len(*h)
	*h = append(*h, b)
}

func (h *bookings) Pop() any {
	last := len(*h) - 1
	b := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return b
}
