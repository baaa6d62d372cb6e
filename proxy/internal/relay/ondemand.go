package relay

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/cache"
	"patchcast/proxy/internal/store"
)

const (
	// maxUnwanted is the maximum number of blocks that the window keeps although no viewer needs them soon.
	maxUnwanted = 256
	// maxWanted is the maximum number of blocks requested from the origin at a time, which is enough for 64 streams.
	// Viewers fetch any others by unicast.
	maxWanted = 512
	// deadlineSlack is how long after a block is due on the LAN the relay still waits for the origin to multicast it.
	deadlineSlack = 50 * time.Millisecond
)

// blockSet is a set of blocks, not necessarily contiguous.
type blockSet map[video.Block]bool

// demandSchedule is the schedule for an on-demand stream. It requests from the origin the blocks that the proxy's
// viewers will soon need, in the same way as the viewers request them from the proxy.
type demandSchedule struct {
	video     video.Manifest
	cache     *cache.Cache
	window    *store.Window
	receiver  *receive.Receiver
	lan       *send.Merger
	arrivals  chan video.Block
	upcoming  atomic.Pointer[blockSet] // the blocks that viewers will soon need; replaced, never modified
	heardRate atomic.Int64             // what the origin's stream has to bring, as of the last request

	// Only the goroutine of requestLoop uses the fields below.
	last          requests
	chooser       bandChooser
	sentSelection bandSelection    // the selection that the origin last acknowledged
	newestViewer  time.Time        // the newest viewer's arrival, as last reported to the origin
	roundTrips    [2]time.Duration // the last two, since a retransmission may have inflated one
}

// OnDemandFrom returns a copy of origin that subscribes to an on-demand stream, with the maximum number of bands.
func OnDemandFrom(origin receive.Upstream) receive.Upstream {
	origin.OnDemand, origin.Width = true, wire.MaxBands
	return origin
}

// OnDemand returns the relay for an on-demand stream on the LAN. The relay takes over lease or, if that is nil, asks
// the origin for one.
func OnDemand(config Config, lan *send.Merger, lease *upstream.Lease) *Relay {
	s := &demandSchedule{video: config.Video, cache: config.Cache, lan: lan, arrivals: make(chan video.Block, 1024)}
	roundTrip := config.Origin.Daemon().RoundTrips().Current
	s.roundTrips = [2]time.Duration{roundTrip, roundTrip}
	s.upcoming.Store(&blockSet{})
	s.window = config.Cache.NewWindow(s.video, store.Policy{
		Wants:   s.wants,
		Repairs: func(b video.Block) bool { return (*s.upcoming.Load())[b] },
		Arrived: s.queueArrival,
	})

	config.Origin = OnDemandFrom(config.Origin)
	heard := budget.Multicasts{Rate: func(time.Time) units.Rate { return units.Rate(s.heardRate.Load()) }}
	r := newRelay(config, s.window, receive.Config{Again: s.window.ArrivedAgain}, heard, lease)
	s.chooser = bandChooser{borrow: r.group.Borrow, congestedUntil: make(map[merge.Band]time.Time)}
	s.receiver = r.receiver
	r.schedule = s.run
	return r
}

func (s *demandSchedule) run(ctx context.Context) error {
	var tasks sync.WaitGroup
	tasks.Go(func() { s.requestLoop(ctx) })
	tasks.Go(func() { s.offerArrivals(ctx) })
	receiveWithRetry(ctx, s.receiver)
	tasks.Wait()
	return nil
}

// receiveWithRetry runs receiver until ctx ends, and restarts it after each failure. The relay never gives up: viewers
// have their own timeouts, and the origin may come back before the last of them has left.
func receiveWithRetry(ctx context.Context, receiver *receive.Receiver) {
	for receiver.Run(ctx) != nil && ctx.Err() == nil {
		wait.For(ctx, time.Second)
	}
}

func (s *demandSchedule) wants(b video.Block, held int) bool {
	upcoming := *s.upcoming.Load()
	return upcoming[b] || held < maxUnwanted+len(upcoming)
}

// queueArrival passes block b to offerArrivals. It cannot call the merger directly: it runs with the store's mutex
// held, and the merger's mutex must be taken before the store's.
func (s *demandSchedule) queueArrival(b video.Block) {
	select {
	case s.arrivals <- b:
	default: // the queue is full; the merger sends the block when it is due, or is requested again
	}
}

func (s *demandSchedule) offerArrivals(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case b := <-s.arrivals:
			s.lan.Offer(b)
		}
	}
}

func (s *demandSchedule) requestLoop(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-s.lan.Joined():
		case <-time.After(schedule.MergeAskInterval - schedule.MergeMinInterval):
		}
		s.ask(ctx)
		wait.For(ctx, schedule.MergeMinInterval)
	}
}

// ask requests from the origin's stream the blocks that viewers will soon need and the site does not hold. It fetches
// by unicast the blocks that the origin will not multicast.
func (s *demandSchedule) ask(ctx context.Context) {
	outlook := s.lan.Outlook()
	upcoming := outlook.Upcoming[:min(len(outlook.Upcoming), maxWanted)]
	s.dropPassed(upcoming)

	now := time.Now()
	lacked := s.firstLacked(outlook.Floor)
	selection := s.chooser.choose(s.receiver.Bands(), outlook, lacked, now)
	lead := schedule.MergeLead(s.video, min(s.roundTrips[0], s.roundTrips[1]))
	missing := slices.DeleteFunc(upcoming, func(u send.Upcoming) bool { return s.window.Block(u.Block) != nil })
	s.heardRate.Store(int64(s.rateOf(missing, now)))
	next := classifyMissing(missing, s.last, selection, lead, now)
	next.awaitBegun(s.receiver.Begun)
	s.receiver.Expect(next.deadlines())
	s.fetch(next.fetch)

	hasNews := len(next.ask) > 0 || len(s.last.ask) > 0 || !outlook.NewestViewer.Equal(s.newestViewer)
	if selection.bands != nil && (hasNews || !selection.equal(s.sentSelection)) {
		answer, err := s.receiver.Want(ctx, wire.Wants{
			Wants:   next.wants(s.video, now),
			Newest:  wire.SecondsOf(now.Sub(outlook.NewestViewer)),
			Floor:   lacked,
			Bands:   selection.joined,
			Limited: selection.limited,
		})
		// If the request failed, the receiver fetches the blocks once they are overdue.
		if err == nil {
			s.roundTrips = [2]time.Duration{time.Since(now), s.roundTrips[0]}
			s.newestViewer, s.sentSelection = outlook.NewestViewer, selection
			s.chooser.markCongested(selection, next.ask, answer.Blocks, now)
			next.fetchInstead(answer.Blocks)
			s.fetch(next.fetch)
		}
	}
	s.last = next
}

// firstLacked returns the first block at or after from that the site does not hold.
func (s *demandSchedule) firstLacked(from video.Block) video.Block {
	reach := s.cache.Reach(s.video, s.video.BlockBytes(min(from, s.video.Blocks())).From)
	return s.video.BlockAt(reach + s.video.BlockSize - 1)
}

// rateOf returns the rate at which the missing blocks that are not yet due will be needed.
func (s *demandSchedule) rateOf(missing []send.Upcoming, now time.Time) units.Rate {
	var coming units.Bytes
	for _, u := range missing {
		if u.Due.After(now) {
			coming += s.video.BlockSize
		}
	}
	return units.Rate(8 * float64(coming) / merge.Horizon.Seconds())
}

func (s *demandSchedule) fetch(blocks blockSet) {
	for b := range blocks {
		s.receiver.FetchNow(s.video.BlockPackets(b))
	}
}

// dropPassed records upcoming as the blocks that viewers will soon need, and evicts blocks that have been unused for
// schedule.MergeRetention.
func (s *demandSchedule) dropPassed(upcoming []send.Upcoming) {
	wanted := make(blockSet)
	for _, u := range upcoming {
		wanted[u.Block] = true
		s.window.Touch(u.Block)
	}
	before := *s.upcoming.Swap(&wanted)

	var passed []video.Block
	for b := range before {
		// Forget a block that never arrived and is no longer wanted, or it would be fetched when a failed origin is
		// back.
		if arrived := s.window.Touch(b); !arrived && !wanted[b] {
			passed = append(passed, b)
		}
	}
	for _, b := range append(passed, s.window.Unused(schedule.MergeRetention)...) {
		s.receiver.Forget(b, func() { s.window.Drop(b) })
	}
}
