package multicast

import (
	"container/heap"
	"time"
)

// pacer decides which run sends a burst next. It is given the time, and neither sleeps nor locks.
//
// A run's bursts are due at its own rate. But runs that fall due together would leave as one long burst, which a
// shallow queue drops. So the pacer also spaces out the bursts of its whole lane, and those of each stream.
type pacer struct {
	line    runHeap
	spacing spacing
	burst   int
	began   time.Time // from which ranks count
}

const (
	// A tick is the least time between two wake-ups. Waking costs more than sending, so the tick grows with the lane's
	// rate, and is longest from busyRate on.
	shortestTick = time.Millisecond
	busyRate     = 400e6
	// tickPerPacket gives the longest tick. A network that can queue long bursts can also queue more of them.
	tickPerPacket = 250 * time.Microsecond
)

func newPacer(burst int) pacer { return pacer{burst: burst} }

func (p *pacer) tick() time.Duration {
	longest := float64(p.burst) * float64(tickPerPacket)
	return max(shortestTick, time.Duration(longest*min(1, float64(p.spacing.bitsPerSecond)/busyRate)))
}

// add puts a new run in line. One that begins soon counts at once, so that there is room for it when it does.
func (p *pacer) add(r *run, now time.Time) {
	if r.Start.Sub(now) <= time.Second {
		p.count(r, r.rate())
	}
	p.schedule(r, r.Start)
}

func (p *pacer) schedule(r *run, due time.Time) {
	if p.began.IsZero() {
		p.began = due
	}
	r.due, r.rank = due, due.Sub(p.began)
	heap.Push(&p.line, r)
}

// cancel ends a run, whether it is in line or not.
func (p *pacer) cancel(r *run) {
	if r.slot >= 0 {
		heap.Remove(&p.line, r.slot)
	}
	p.count(r, 0)
}

// count changes the rate at which a run counts in the spacings.
func (p *pacer) count(r *run, bitsPerSecond int64) {
	p.spacing.bitsPerSecond += bitsPerSecond - r.counted
	r.stream.spacing.bitsPerSecond += bitsPerSecond - r.counted
	r.counted = bitsPerSecond
}

// take takes out the run that is to send a burst now, if any is.
func (p *pacer) take(now time.Time) *run {
	for len(p.line) > 0 && !p.line[0].due.After(now) && p.spacing.isFree(now) {
		r := p.line[0]
		heap.Pop(&p.line)
		if r.stream.spacing.isFree(now) {
			return r
		}
		p.schedule(r, r.stream.spacing.free)
	}
	return nil
}

// sent notes the burst of a run that was taken.
func (p *pacer) sent(r *run, bytes int, now time.Time) {
	p.count(r, r.allowedRate(now))
	// A busy host wakes late, and would fall ever further behind if it could make up for one tick only.
	slack := p.tick() + now.Sub(r.due)/8
	p.spacing.note(bytes, now, slack)
	r.stream.spacing.note(bytes, now, slack)
}

// wake returns when to look again after a tick that began at last, and false if no run is in line.
func (p *pacer) wake(last time.Time) (time.Time, bool) {
	if len(p.line) == 0 {
		return time.Time{}, false
	}
	return later(last.Add(p.tick()), later(p.line[0].due, p.spacing.free)), true
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// spacing keeps the bursts of some runs apart, so that together they never go much faster than their rates add up to.
type spacing struct {
	bitsPerSecond int64
	free          time.Time // when the next burst may go
}

const (
	// headroom is how much faster they may go, which lets a run that is behind catch up.
	headroom = 1.5
	// longestGap drains a burst from any link that could carry a stream, so no run need wait longer for another.
	longestGap = 20 * time.Millisecond
)

func (s *spacing) isFree(now time.Time) bool { return !s.free.After(now) }

// note takes the time of a burst. Time that went unused can be made up for, as far as some slack.
func (s *spacing) note(bytes int, now time.Time, slack time.Duration) {
	gap := time.Duration(float64(bytes) * 8 / (headroom * float64(s.bitsPerSecond)) * float64(time.Second))
	s.free = later(s.free, now.Add(-slack)).Add(min(gap, longestGap))
}

// runHeap has the run that is soonest due on top.
type runHeap []*run

func (h runHeap) Len() int           { return len(h) }
func (h runHeap) Less(i, j int) bool { return h[i].rank < h[j].rank }

func (h runHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *runHeap) Push(x any) {
	r := x.(*run)
	r.slot = len(*h)
	*h = append(*h, r)
}

func (h *runHeap) Pop() any {
	last := len(*h) - 1
	r := (*h)[last]
	(*h)[last], r.slot = nil, -1
	*h = (*h)[:last]
	return r
}
