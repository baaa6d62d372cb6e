package receive

import (
	"context"
	"log/slog"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

// Upstream describes the daemon from which a receiver gets streams, and how to join their groups.
type Upstream struct {
	// Daemon returns the daemon to ask for a lease. For a proxy, this may be a standby origin.
	Daemon    func() *upstream.Daemon
	Multicast *multicast.Receiver
	// Path returns the network path on which to join groups.
	Path func() (multicast.Path, error)
	// Request returns the base of a lease request. The subscription adds the receiver's position in the video.
	Request func() wire.LeaseRequest
	// OnDemand requests an on-demand stream, if the daemon offers them.
	OnDemand bool
	// Width is how many bands of an on-demand stream the receiver can listen to at once. If OnDemand is false, Width is
	// also the maximum number of streams that the link can carry, and an on-demand stream is accepted only if it is
	// split into bands. Default: bands are not used.
	Width int
	// Heard, if set, is called with the size of each batch of packets that arrives by multicast.
	Heard func(units.Bytes)
	// Breaker, if set, keeps the receiver out of the groups while it is tripped.
	Breaker *Breaker
	// TakesParity lets repairs be requested as parity.
	TakesParity bool
	// IsRelay marks a proxy's subscription. A relay holds a lease only for the sake of a stream, whereas a viewer's
	// lease also tells its proxy that it is watching. A relay declines a stream that builds less of a reserve than it
	// needs: such a stream only costs a viewer its reserve, but it would leave a relay with nothing to send.
	IsRelay bool
	// Reach returns the first offset at or after from that the site lacks. Only a relay has it.
	Reach func(from units.Bytes) units.Bytes
}

// LeaseRequest returns a lease request for the start of the video.
func (u Upstream) LeaseRequest() wire.LeaseRequest {
	request := u.Request()
	request.OnDemand, request.Bands = u.OnDemand, u.Width
	return request
}

// Subscription manages a receiver's lease, and its membership of the stream's groups. It is not safe for concurrent
// use.
type Subscription struct {
	receiver *Receiver
	upstream Upstream
	log      *slog.Logger

	current       membership
	next          *nextLease   // nil unless a lease request is pending
	afterBreak    *nextLease   // where the receiver left its stream when the breaker tripped
	postponedTo   video.Packet // if not zero, the viewer asks for a stream only when it is about to need this packet
	loggedRefusal bool
	backoff       silenceBackoff
}

// membership is a lease, together with the state for receiving its stream. The zero membership has no lease.
type membership struct {
	lease    *upstream.Lease
	stream   schedule.Stream // zero for an on-demand stream
	groups   *groupSet       // nil unless the lease has a stream
	bandPlan *BandPlan       // nil unless the receiver is a viewer on an on-demand stream
}

func (m membership) hasStream() bool { return m.groups != nil }
func (m membership) onDemand() bool  { return m.hasStream() && m.lease.Stream.OnDemand }

func (m membership) end() {
	if m.groups != nil {
		m.groups.close()
	}
	if m.lease != nil {
		m.lease.Release()
	}
}

// nextLease is a pending lease request. Its at field gives the position in the video at which a stream is wanted.
type nextLease struct {
	at      schedule.Stream
	resume  bool      // whether the request replaces a stream that was lost
	unicast bool      // whether the lease is to have no stream
	after   time.Time // the earliest time at which to send the request
}

// Subscribe makes the receiver follow the stream of a newly granted lease. If lease is nil, Keep requests one.
// Subscribe never waits for the network, because a proxy calls it while holding a mutex that every viewer's admission
// needs.
func (r *Receiver) Subscribe(from Upstream, lease *upstream.Lease) *Subscription {
	s := r.standBy(from)
	if lease == nil {
		s.planResume()
	} else {
		s.join(lease)
	}
	return s
}

// standBy returns a subscription that requests no lease until the player seeks.
func (r *Receiver) standBy(from Upstream) *Subscription {
	return &Subscription{receiver: r, upstream: from, log: r.config.Log}
}

// Keep maintains the subscription until ctx ends. It moves to another stream after a seek, takes a new lease when the
// daemon has restarted, and rejoins the group when the stream falls silent.
func (s *Subscription) Keep(ctx context.Context) {
	defer s.drop()
	var check <-chan time.Time
	for {
		isTripped, breakerChanged := s.upstream.Breaker.State()
		s.followBreaker(isTripped)
		mayAsk := !s.upstream.IsRelay || !isTripped
		if s.next != nil && mayAsk && !time.Now().Before(s.next.after) {
			s.requestLease(ctx)
		}
		var bandUpdate <-chan time.Time
		if s.current.bandPlan != nil && s.next == nil {
			bandUpdate = time.After(time.Until(s.sendWants(ctx)))
		}
		if check == nil {
			check = time.After(s.untilCheck())
		}
		var lost <-chan struct{}
		if s.current.lease != nil {
			lost = s.current.lease.Lost
		}

		select {
		case <-ctx.Done():
			return
		case <-s.receiver.resubscribe:
			s.current.stream = schedule.Stream{} // so that planResume does not return to the old position
			s.next, s.afterBreak, check = &nextLease{at: s.receiver.need()}, nil, nil
			s.postponeAfterRest(time.Now())
		case <-breakerChanged:
		case <-lost:
			s.log.Info("the stream was lost, as after a restart; asking for another", "of", s.current.lease.Daemon)
			if s.current.hasStream() || !s.hasSteadyNeed() {
				s.planResume()
			} else {
				s.leaveStream()
			}
			s.drop()
			check = nil
		case <-bandUpdate:
		case <-check:
			check = nil
			s.check(ctx)
		}
	}
}

// followBreaker leaves the stream if the breaker has tripped, and returns to it if the breaker has been reset.
func (s *Subscription) followBreaker(isTripped bool) {
	switch {
	case isTripped && s.current.hasStream():
		s.planResume()
		s.afterBreak = s.next
		s.leaveStream()
	case !isTripped && s.afterBreak != nil:
		s.next, s.afterBreak = s.afterBreak, nil
	}
}

// leaveStream leaves the stream's groups at once. A relay gives up its lease, and a viewer plans to replace it with a
// lease that has no stream. Either way the daemon stops a stream that nobody else receives, which matters where the
// network floods multicast.
func (s *Subscription) leaveStream() {
	if s.upstream.IsRelay {
		s.next = nil
		s.drop()
		return
	}
	s.receiver.follow(Upstream{}, membership{})
	if s.current.groups != nil {
		s.current.groups.close()
	}
	s.current = membership{lease: s.current.lease}
	s.next = &nextLease{at: s.receiver.need(), resume: true, unicast: true}
}

// hasSteadyNeed reports whether the receiver has a schedule of deadlines (Config.Need). An on-demand relay has none,
// and requests blocks as it goes.
func (s *Subscription) hasSteadyNeed() bool { return !s.receiver.need().Packets.Empty() }

// resumeDelay is how long a receiver that does not need its stream yet waits before resuming it, so that other
// receivers ask first. A new stream starts at the position of the first request, and a receiver that needs earlier
// packets must fetch them by unicast.
const resumeDelay = time.Second

// planResume schedules a lease request for the position of the previous stream or, if there was none, for the position
// that the receiver needs.
func (s *Subscription) planResume() {
	s.next = &nextLease{at: s.current.stream, resume: true}
	untilStream := time.Until(s.current.stream.Start)
	if s.current.stream.Packets.Empty() || s.upstream.IsRelay && untilStream > 0 {
		s.next.at = s.receiver.need() // a relay's need tracks its cycle, even while the cycle is still in the prefix
	}
	if untilStream > 2*resumeDelay {
		s.next.after = time.Now().Add(resumeDelay)
	}
}

// request converts s.next to a wire.LeaseRequest for the position at now.
func (s *Subscription) request(now time.Time) wire.LeaseRequest {
	request := s.upstream.LeaseRequest()

	at := s.next.at
	justStarted := at.Packets.From == 0 && now.Sub(at.Start) < 2*at.Rate.Time(s.receiver.config.Video.Head)
	startsOver := justStarted && !s.next.resume
	if s.hasSteadyNeed() && !startsOver {
		request.From = max(1, at.Next(now))
		request.Resume = s.next.resume
	}
	if s.upstream.IsRelay {
		request.Prefix = max(request.Prefix, s.upstream.Reach(request.From.Offset()))
	}
	return request
}

// requestLease requests the pending lease. After a temporary failure the request stays pending, and Keep retries it.
func (s *Subscription) requestLease(ctx context.Context) {
	now := time.Now()
	request := s.request(now)
	if s.hasAll() || s.upstream.IsRelay && s.hasSteadyNeed() && s.receiver.hasAllFrom(request.From) {
		s.next = nil
		s.drop()
		return
	}
	switch later := s.postponement(s.next.at, request.From, now); {
	case request.Unicast || s.next.unicast:
		request.Unicast = true
	case later > 0:
		request.Unicast, s.postponedTo = true, later
	case s.upstream.Breaker.IsTripped():
		request.Unicast, s.afterBreak = true, s.next
	}

	lease, err := s.upstream.Daemon().Lease(ctx, request)
	if err == nil {
		// Release the old lease only after joining, so that the stream keeps running if both leases are for it.
		old := s.current
		s.next = nil
		s.join(lease)
		old.end()
		return
	}
	if ctx.Err() != nil {
		return
	}
	if wire.Final(err) {
		s.next = nil
		s.drop()
	}
	if refused := wire.StatusOf(err) != 0; refused && !s.loggedRefusal {
		s.loggedRefusal = true
		s.log.Warn("no stream is to be had for now, so trying by unicast", "cause", err)
	}
}

// join makes lease the current lease, and joins its stream if it has one. It declines a stream that cannot be used.
func (s *Subscription) join(lease *upstream.Lease) {
	s.current = membership{lease: lease}
	if lease.Cause != "" {
		s.log.Warn("playing by unicast", "cause", lease.Cause)
	}
	if lease.Notice != "" {
		s.log.Warn(lease.Notice)
	}
	if lease.Stream == nil {
		s.receiver.follow(Upstream{}, membership{})
		return
	}
	if after, now := s.joinableAfter(lease), time.Now(); after.After(now) || s.upstream.Breaker.IsTripped() {
		s.decline()
		s.planResume()
		s.next.after = after
		return
	}
	m := s.receiver.config.Video
	edges, isValid := lease.Stream.Edges(m)
	if !isValid && len(lease.Stream.Bands) > 0 {
		s.log.Warn("playing by unicast", "cause", "the stream's bands do not fit the video", "bands", edges)
		s.decline()
		return
	}
	s.current.groups = s.newGroupSet(lease.Stream, edges)
	startsLater := s.upstream.IsRelay && !lease.Stream.OnDemand && lease.Stream.StartsIn.Duration() > joinAhead
	if len(lease.Stream.Bands) == 0 && !startsLater {
		s.receiver.joinBands(s.current.groups, merge.Opening)
	}
	switch {
	case !lease.Stream.OnDemand:
		s.current.stream = schedule.RealMargins().Joining(lease.StreamSchedule(m, lease.Granted), time.Now())
	case s.hasSteadyNeed() && s.upstream.OnDemand:
		s.current.bandPlan = NewBandPlan(m, edges, s.receiver.need(), 0, time.Now())
	case s.hasSteadyNeed():
		s.current.bandPlan = NewBandPlan(m, edges, s.receiver.need(), s.upstream.Width, time.Now())
	}
	s.receiver.follow(s.upstream, s.current)
}

// joinableAfter returns the time from which a stream like that of lease would keep up with the receiver's deadlines. It
// returns the zero time if the stream can be joined now. See Upstream.IsRelay.
func (s *Subscription) joinableAfter(lease *upstream.Lease) time.Time {
	need := s.receiver.need()
	keepsUp := schedule.FastFrom(s.receiver.config.Video, 0, lease.ReserveSchedule()).Rate >= need.Fast.Rate
	if !s.upstream.IsRelay || lease.Stream.OnDemand || keepsUp || need.Fast.Until <= need.Packets.From {
		return time.Time{}
	}
	return need.Due(need.Fast.Until)
}

func (s *Subscription) newGroupSet(stream *wire.Stream, edges merge.Bands) *groupSet {
	counting := func(handle multicast.Handler) multicast.Handler {
		if s.upstream.Heard == nil {
			return handle
		}
		return func(first multicast.Index, data []byte) {
			s.upstream.Heard(units.Bytes(len(data)))
			handle(first, data)
		}
	}
	groups := &groupSet{
		multicast:  s.upstream.Multicast,
		stream:     stream,
		edges:      edges,
		data:       counting(s.receiver.handleData),
		parity:     counting(s.receiver.handleParity),
		leaveFuncs: make(map[merge.Band]func()),
	}
	groups.path, groups.pathErr = s.upstream.Path()
	s.upstream.Multicast.SuggestJoinKind(stream.Source, stream.Join)
	return groups
}

// decline releases, in the background, a lease whose stream has not been joined.
func (s *Subscription) decline() {
	s.receiver.follow(Upstream{}, membership{})
	go s.current.lease.Release()
	s.current = membership{}
}

func (s *Subscription) drop() {
	s.receiver.follow(Upstream{}, membership{})
	s.current.end()
	s.current = membership{}
}
