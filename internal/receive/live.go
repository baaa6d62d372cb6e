package receive

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/wire"
)

// A live event uses an on-demand stream that needs no requests: the daemon multicasts each block as soon as it is
// recorded. The daemon then announces the block over HTTP, which is how a receiver learns that it missed one.

// RelayGrace and viewerGrace are how long after a block's announcement a proxy and a viewer wait for its multicast,
// before they fetch it. A viewer waits longer, because its proxy may be repairing the block.
const (
	RelayGrace  = 200 * time.Millisecond
	viewerGrace = 450 * time.Millisecond
)

// announced is a range of a live event's blocks, and the time at which the receiver learned of them.
type announced struct {
	blocks span.Span[video.Block]
	at     time.Time
}

// KeepUp receives a live event starting at block from, and returns nil once the event has ended and its last block is
// stored. A block is fetched if multicast has not delivered it within grace of its announcement. KeepUp calls stalled
// when a block is more than video.InHand late, since a player has then run out of data.
func (r *Receiver) KeepUp(ctx context.Context, from video.Block, grace time.Duration, stalled func()) error {
	var pending []announced
	var wasLate bool
	for next := from; ; {
		wait := maxIdleTime
		if len(pending) > 0 {
			wait = tick
		}
		quiet, cancel := context.WithTimeout(ctx, wait)
		has, err := r.config.Edge.Await(quiet, next+1)
		if has.End > 0 && has.To() <= next {
			if len(pending) > 0 {
				<-quiet.Done()
			}
			err = ctx.Err()
		}
		failed := err != nil && (quiet.Err() == nil || ctx.Err() != nil)
		cancel()
		if failed {
			return err
		}

		if has.To() > next {
			pending = append(pending, announced{span.Of(next, has.To()), time.Now()})
			next = has.To()
		}
		pending = r.schedulePending(pending, grace)
		isLate := len(pending) > 0 && time.Since(pending[0].at) > video.InHand
		if isLate && !wasLate {
			stalled()
		}
		wasLate = isLate
		if has.End > 0 && len(pending) == 0 {
			return nil
		}
	}
}

// schedulePending gives each pending block a deadline for arriving by multicast, or has it fetched immediately if the
// stream will not deliver it. It returns the announcements whose blocks are still incomplete.
func (r *Receiver) schedulePending(pending []announced, grace time.Duration) []announced {
	// A larger backlog of blocks means that the publisher runs faster than real time. Such blocks are not multicast.
	const maxExpected = 256
	m := r.config.Video
	packetsOf := func(a announced) packets {
		return span.Of(m.BlockPackets(a.blocks.From).From, m.BlockPackets(a.blocks.To).From)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	pending = slices.DeleteFunc(pending, func(a announced) bool { return r.reception.Has(packetsOf(a)) })

	r.urgent = span.Set[video.Packet]{}
	expected := make(map[video.Block]time.Time)
	for _, a := range pending {
		if !r.reception.OnDemand() || len(expected)+int(a.blocks.Len()) > maxExpected {
			r.urgent.Add(packetsOf(a))
			wait.Notify(r.expediter.wake)
			continue
		}
		due := a.at.Add(grace)
		if r.isDeaf() {
			due = a.at
		}
		for b := a.blocks.From; b < a.blocks.To; b++ {
			expected[b] = due
		}
	}
	r.reception.Expect(expected)
	return pending
}

// closeToLive is how far behind the live edge a viewer may start and still fetch the whole gap at once, without a lease
// for it.
const closeToLive = 3 * schedule.MaxInHand / 2

// receiveLive receives a live event from the offset at which the playback joined it, until the event ends.
func (p *Playback) receiveLive(ctx context.Context, subscription *Subscription) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() error { return p.live.Run(running) })
	tasks.Go(func() error {
		subscription.Keep(running)
		return nil
	})
	ended := p.live.KeepUp(running, p.video.BlockAt(p.joined), viewerGrace, p.buffer.stall)
	if ended == nil {
		has, _ := p.live.config.Edge.Now()
		p.buffer.endAt(has.End)
	}
	failed := running.Err() != nil
	cancel()
	if err := tasks.Wait(); failed {
		return err
	}
	return ended
}

// joinLive takes a lease on an event's live stream, and creates the receiver for everything from p.joined on.
func (p *Playback) joinLive(ctx context.Context, config PlaybackConfig) (*Subscription, error) {
	from := config.Upstream
	from.Request = func() wire.LeaseRequest {
		request := config.Upstream.Request()
		request.Live = true
		return request
	}
	from = p.guarded(from)
	lease, err := from.Daemon().Lease(ctx, from.Request())
	if err != nil {
		return nil, err
	}
	p.live = New(p.receiverConfig(config))
	p.live.skip(span.Of(0, video.PacketsIn(p.joined)))
	return p.live.Subscribe(from, lease), nil
}

// eventHasEnded reports whether the video is a live event that has ended, so that its stream is rightly silent.
func (r *Receiver) eventHasEnded() bool {
	if r.config.Edge == nil {
		return false
	}
	has, _ := r.config.Edge.Now()
	return has.End > 0
}
