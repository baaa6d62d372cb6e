package upstream

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
)

// UrgentWithin is how close to its play time a byte becomes urgent.
const UrgentWithin = 3 * time.Second

// Urgency orders the pieces in a Fetcher's queue. The piece that is played first goes first, so a brief shortage drains
// all viewers' buffers evenly. Among urgent pieces the best standing goes first, so in a lasting shortage the viewers
// who fit play on, and the others wait.
type Urgency struct {
	Yields   bool      // the piece goes after all that do not yield
	Due      time.Time // when the piece is played
	Standing int       // the lowest is the best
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
		cmp.Compare(slack(u), slack(other)), cmp.Compare(u.Standing, other.Standing), u.Due.Compare(other.Due))
}

const (
	// minConnections is how many pieces may always be in flight.
	minConnections = 3
	// minWindow is the least that each further connection must bring in a round trip. With less, TCP recovers from loss
	// by timeouts, and more connections only cause more loss.
	minWindow = 6 * video.PacketSize
	// minPiece is the usual size of a piece. A smaller one would make way for a more urgent piece sooner, but each
	// response begins with a burst of a whole congestion window, which a shallow queue drops.
	minPiece = 48 * video.PacketSize
	// maxPiece bounds the memory that one request takes.
	maxPiece units.Bytes = 1 << 20
	// burstTime is how long a piece should occupy a fast link, or one on which it must leave room for multicast.
	burstTime = 25 * time.Millisecond
	// rateMemory is the time over which the rate of the fetches is averaged.
	rateMemory = 500 * time.Millisecond
	// longPath is the round-trip time above which loss can hold one connection below a video's rate.
	longPath = 8 * time.Millisecond
)

// queue admits the pieces of all fetches to the link, under one limit on their number.
type queue struct {
	config  FetcherConfig
	fetched atomic.Int64

	mu         sync.Mutex // guards the fields below, and each turn's isStuck
	waiting    []*turn
	inFlight   []*turn
	hedges     int
	lastServed time.Time // when a piece that does not yield was last in flight, or multicast last came
	spacing    spacing
	bulkSize   units.Bytes // of the next bulk piece
	// inUseUntil is how long bulk pieces are kept small, because viewers have used the link.
	inUseUntil time.Time

	updated            time.Time
	counted, multicast units.Bytes // the totals that update has seen
	recent             float64     // the bytes that fetches have brought, decaying over rateMemory
	tokens             units.Bytes // the token bucket for MaxRate
	retry              *time.Timer // calls change while pieces wait
}

// flow is what would have a connection of its own under plain HTTP.
type flow struct {
	version  video.Version
	isRepair bool
}

// turn is one piece's place in the queue.
type turn struct {
	request Request
	offset  units.Bytes
	urgency Urgency
	judged  time.Time     // when urgency was set
	granted chan struct{} // closed when the piece may be requested
	size    units.Bytes   // all that the fetch wants, until the grant sets the piece's size
	began   time.Time
	isStuck bool
}

func (t *turn) flow() flow { return flow{t.request.Video.Version, t.request.Repair.Lease != ""} }

// urgencyAt returns the piece's urgency, which changes while it waits. The caller must hold queue.mu.
func (t *turn) urgencyAt(now time.Time) Urgency {
	switch {
	case t.request.Bulk:
		t.urgency = Urgency{Yields: true, Due: now.AddDate(1, 0, 0)} // after all that is played
	case t.request.Urgency != nil && now.Sub(t.judged) > stuckAfter:
		t.urgency, t.judged = t.request.Urgency(t.offset), now
	}
	return t.urgency
}

func newQueue(config FetcherConfig) *queue {
	q := &queue{config: config, multicast: config.Multicast(), updated: time.Now()}
	q.retry = time.AfterFunc(math.MaxInt64, func() { q.change(func() {}) })
	q.retry.Stop()
	return q
}

// enter queues the next piece of the ranges rest. The caller must call leave.
func (q *queue) enter(r Request, rest []byterange.Range) *turn {
	t := &turn{request: r, offset: rest[0].From, granted: make(chan struct{}), size: byterange.Total(rest)}
	q.change(func() { q.waiting = append(q.waiting, t) })
	return t
}

// leave takes t out of the queue, or out of the pieces in flight.
func (q *queue) leave(t *turn) {
	isThis := func(other *turn) bool { return other == t }
	q.change(func() {
		q.waiting, q.inFlight = slices.DeleteFunc(q.waiting, isThis), slices.DeleteFunc(q.inFlight, isThis)
	})
}

// resizeBulk sizes the next bulk piece by how long the piece of t has taken. Beside viewers, such a piece may add only
// burstTime to the link's queue, as in LEDBAT (RFC 6817).
func (q *queue) resizeBulk(t *turn) {
	q.mu.Lock()
	defer q.mu.Unlock()
	target := q.config.Source.RoundTrips().Base + burstTime
	if t.began.After(q.inUseUntil) {
		target += rateMemory
	}
	fitting := units.Bytes(float64(t.size) * float64(target) / float64(max(time.Since(t.began), time.Microsecond)))
	if t.size >= q.bulkSize/2 { // a short piece mostly measures the round trip
		q.bulkSize = min((t.size+fitting)/2, 4*t.size, maxPiece)
	}
}

// recordGap takes the longest time for which the piece of t, which has ended, has brought nothing.
func (q *queue) recordGap(t *turn, gap time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := q.update()
	var backlog units.Rate
	isWaitedFor := func(t *turn) bool { return t.urgency.Yields && t.urgency.Due.Sub(now) < UrgentWithin }
	if slices.ContainsFunc(q.waiting, isWaitedFor) || slices.ContainsFunc(q.inFlight, isWaitedFor) {
		backlog = q.rate()
	}
	q.spacing.record(t.size, gap-q.config.Source.RoundTrips().Current > stuckAfter*3/4, backlog, now)
}

// startHedge reports whether a stuck piece may take a second connection. If so, the caller must call endHedge.
func (q *queue) startHedge(t *turn) (ok bool) {
	q.change(func() {
		if ok = time.Until(t.urgencyAt(time.Now()).Due) < UrgentWithin && 2*q.hedges < q.limit(); ok {
			q.hedges++
		}
	})
	return ok
}

func (q *queue) endHedge() { q.change(func() { q.hedges-- }) }

// limit returns how many pieces may be in flight. Plain HTTP would have a connection for each flow, and so gets no
// larger share of a link that others use too. The caller must hold mu.
func (q *queue) limit() int {
	flows := make(map[flow]bool)
	var playRate units.Rate
	for _, t := range slices.Concat(q.inFlight, q.waiting) {
		flows[t.flow()] = true
		playRate = max(playRate, t.request.Video.Rate)
	}
	// A long path needs a window of the rate times the round trip. So does a queue that others fill, but the queue may
	// be these fetches' own, so it counts only for the rate that they lack.
	roundTrips, rate, wanted := q.config.Source.RoundTrips(), q.rate(), playRate*3/2
	lacking := max(0, min(wanted-rate, rate))
	window := max(rate, wanted).In(roundTrips.Base) + lacking.In(min(roundTrips.Current-roundTrips.Base, stuckAfter))
	return max(minConnections, len(flows), int(window/minWindow))
}

// rate returns the rate at which fetches have lately arrived. The caller must hold mu.
func (q *queue) rate() units.Rate { return units.Rate(8 * q.recent / rateMemory.Seconds()) }

// change calls apply with mu held, and then grants turns for as long as the limit and the token bucket allow.
func (q *queue) change(apply func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := q.update()
	if slices.ContainsFunc(q.inFlight, func(t *turn) bool { return !t.urgency.Yields }) {
		q.lastServed = now
	}
	apply()
	for t := q.next(now); t != nil; t = q.next(now) {
		delay := q.spacing.nextAt.Sub(now)
		if q.tokens < 0 {
			delay = max(delay, time.Millisecond, q.config.MaxRate.Time(-q.tokens))
		}
		if delay > 0 {
			q.retry.Reset(delay)
			return
		}
		q.grant(t, now)
	}
	if len(q.waiting) > 0 {
		q.retry.Reset(stuckAfter / 2) // time alone may free a piece that yields
	}
}

// next returns the most urgent turn that the limit allows, or nil. If every piece in flight is stuck, other flows may
// pass the limit, since the cause may be one file on the daemon's disk. The caller must hold mu.
func (q *queue) next(now time.Time) (best *turn) {
	if len(q.waiting) == 0 {
		return nil
	}
	isFull := len(q.inFlight) >= minConnections && len(q.inFlight) >= q.limit()
	if isFull && slices.ContainsFunc(q.inFlight, func(t *turn) bool { return !t.isStuck }) {
		return nil
	}
	// TCP gives each connection an equal share, so the pieces that yield get only one while others use the link.
	mayYield := now.Sub(q.lastServed) > video.InHand ||
		!slices.ContainsFunc(q.inFlight, func(t *turn) bool { return t.urgency.Yields })
	for _, t := range q.waiting {
		isHeld := isFull && slices.ContainsFunc(q.inFlight, func(other *turn) bool { return other.flow() == t.flow() })
		if u := t.urgencyAt(now); !isHeld && (mayYield || !u.Yields) && (best == nil || u.compare(best.urgency, now) < 0) {
			best = t
		}
	}
	return best
}

// grant lets t request its piece. The caller must hold mu.
func (q *queue) grant(t *turn, now time.Time) {
	size := max(minPiece, min(q.rate().In(burstTime), maxPiece))
	switch {
	case t.request.Bulk:
		size = max(q.bulkSize, minPiece/4)
	case t.request.Urgency == nil && q.config.Source.RoundTrips().Base < longPath:
		size = 4 * maxPiece // pieces would serve no purpose, and would keep a proxy from fetching ahead
	default:
		q.markInUse(now)
	}
	t.size, t.began = q.spacing.take(min(t.size, size), q.config.Source.RoundTrips().Base, now), now
	if rate := q.config.MaxRate; rate > 0 {
		t.size = min(t.size, max(video.PacketSize, rate.In(burstTime), 20*q.config.Overhead))
		q.tokens -= t.size + q.config.Overhead
	}
	q.waiting = slices.DeleteFunc(q.waiting, func(other *turn) bool { return other == t })
	q.inFlight = append(q.inFlight, t)
	close(t.granted)
}

// markInUse records that viewers use the link. The caller must hold mu.
func (q *queue) markInUse(now time.Time) {
	if now.After(q.inUseUntil) {
		q.bulkSize = 0
	}
	q.inUseUntil = now.Add(UrgentWithin)
}

// update accounts for the time and the bytes since its last call, and returns the time. Multicast cannot be delayed, so
// it takes its tokens first. The caller must hold mu.
func (q *queue) update() time.Time {
	now, fetched, multicast := time.Now(), units.Bytes(q.fetched.Load()), q.config.Multicast()
	elapsed, heard := now.Sub(q.updated), multicast-q.multicast
	if heard > 0 {
		q.lastServed = now
		q.markInUse(now)
	}
	q.recent = q.recent*math.Exp(-float64(elapsed)/float64(rateMemory)) + float64(fetched-q.counted)
	if rate := q.config.MaxRate; rate > 0 {
		q.tokens = max(-rate.In(rateMemory), min(q.tokens+rate.In(elapsed)-heard, rate.In(burstTime)))
	}
	q.updated, q.counted, q.multicast = now, fetched, multicast
	return now
}
