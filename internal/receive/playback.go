package receive

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// CheckedSource is a Source that also provides the hashes with which to verify a video's blocks.
type CheckedSource interface {
	Source
	Hashes(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, error)
	// Recheck reports to the source that block b failed its hash, and returns once the source has verified its own
	// copy.
	Recheck(ctx context.Context, m video.Manifest, b video.Block) error
	Curve(ctx context.Context, m video.Manifest) (video.Curve, error)
	// Totals returns what has arrived over the link to the source.
	Totals() Totals
	// Notice returns the source's explanation of why the video has to wait, or "" if it has given none.
	Notice() string
}

// PlaybackConfig configures a Playback. Lead, File, Throttled, Edge and Live are optional, and the other fields are
// required.
type PlaybackConfig struct {
	Video video.Manifest
	Start units.Bytes   // the offset at which the player starts
	Lead  time.Duration // how far past the head the player must read before it plays
	Asked time.Time     // when the viewer requested the video; start-up time is measured from here
	// File is an empty file to receive the video into, which the caller closes. Default: a temporary file.
	File *os.File
	// Throttled means that the source is rate-limited. The player then gets no data until the whole head has arrived.
	Throttled bool
	// Edge tracks a live event, and must already have received an update. Live means that Start is as close to the live
	// edge as possible.
	Edge     *video.Edge
	Live     bool
	Source   CheckedSource
	Upstream Upstream
	Log      *slog.Logger
}

// Playback receives one video for one player. Reception runs on its own schedule, until the player has stood still for
// a while. It is safe for concurrent use.
type Playback struct {
	video    video.Manifest
	start    units.Bytes
	buffer   *buffer
	receiver *Receiver
	checker  *checker
	// joined is the offset of the live edge when the playback began. receiver gets the bytes before it, and live gets
	// the rest. For a stored video, joined is the video's size and live is nil.
	joined units.Bytes
	live   *Receiver
	// breakers has one breaker for each of the two receivers' subscriptions.
	breakers []*Breaker

	// mu guards the fields below.
	mu        sync.Mutex
	player    *player.Player
	mark      func(wire.Mark) // tells the proxy where the viewer starts and stops
	isStopped bool            // the last mark was a stop
	waiting   int             // the reads that wait for data
	hasWaited bool
	paced     chan struct{}
	screen    screen
	curve     video.Curve // steady until the true one is known

	stop  context.CancelCauseFunc
	ended chan struct{} // closed when all of the playback's goroutines have returned
}

// headGrace is how long the first block is withheld from the player while the rest of the head arrives. On a LAN the
// head arrives almost at once. On a slower link, a player that started with one block would stall at the second.
const headGrace = 250 * time.Millisecond

// ErrClosed is the error of reading what had not arrived when a playback was closed.
var ErrClosed = errors.New("the viewing was closed")

// Play takes a lease, and receives a video in the background until it is complete, ctx ends or the Playback is closed.
// If the lease has no stream, the whole video is fetched as a patch.
func Play(ctx context.Context, config PlaybackConfig) (*Playback, error) {
	m := config.Video
	from := m.RoundDown(config.Start)
	buffer, err := newBuffer(m, from, config.File, config.Asked)
	if err != nil {
		return nil, err
	}
	p := &Playback{
		video:   m,
		start:   config.Start,
		joined:  m.Size,
		buffer:  buffer,
		checker: newChecker(m, buffer, config.Source, config.Edge, config.Log),
		player:  player.New(player.Config{Video: m, Start: from}, time.Now()),
		mark:    config.Upstream.Daemon().Mark,
		paced:   make(chan struct{}, 1),
		screen:  screen{speed: 1, at: video.SteadyCurve(m).TimeAt(config.Start)},
		curve:   video.SteadyCurve(m),
		ended:   make(chan struct{}),
	}
	var live *Subscription
	switch {
	case m.Live:
		has, _ := config.Edge.Now()
		p.joined = m.BlockBytes(has.To()).From
		buffer.steadyUntil = p.joined
		live, err = p.joinLive(ctx, config)
	case config.Throttled:
		buffer.gateUntil(min(m.Size, from+m.Head), 0)
	default:
		// Round down, because the end of the head's last block may come from the stream.
		buffer.gateUntil(m.RoundDown(from+m.Head), headGrace)
	}
	var subscription *Subscription
	if err == nil {
		subscription, err = p.subscribe(ctx, config, from)
	}
	if err != nil {
		if live != nil {
			live.drop()
		}
		return nil, errors.Join(err, buffer.close())
	}
	if from > 0 && !m.Live { // the proxy sees a start at the first byte for itself
		p.mark(wire.Mark{Version: m.Version, Offset: from, First: true})
	}
	ctx, p.stop = context.WithCancelCause(ctx)
	go p.run(ctx, config, subscription, live)
	return p, nil
}

func (p *Playback) receiverConfig(config PlaybackConfig) Config {
	return Config{
		Video:     p.video,
		Store:     p.checker,
		Source:    config.Source,
		InOrder:   config.Throttled,
		IsExcused: func() bool { return config.Source.Notice() != "" },
		Edge:      config.Edge,
		Log:       config.Log,
	}
}

// guarded returns from with a breaker of its own, and with the player's position in each lease request.
func (p *Playback) guarded(from Upstream) Upstream {
	from.Breaker = NewBreaker()
	p.breakers = append(p.breakers, from.Breaker)
	request := from.Request
	from.Request = func() wire.LeaseRequest {
		p.mu.Lock()
		defer p.mu.Unlock()
		r := request()
		r.Player = wire.PlayerOf(p.player, time.Now())
		r.Open = !p.player.IsFast() // a fast player would overtake its own stream at once
		return r
	}
	return from
}

// subscribe creates p.receiver and takes a lease for it. A viewer who starts at or near a live edge needs no such
// lease, and fetches the short gap instead.
func (p *Playback) subscribe(ctx context.Context, config PlaybackConfig, from units.Bytes) (*Subscription, error) {
	m := p.video
	config.Upstream = p.guarded(config.Upstream)
	receiving := p.receiverConfig(config)
	receiving.Whole = span.Of(0, video.PacketsIn(p.joined))
	start := func(timing video.Manifest, lead time.Duration, reserve schedule.Reserve) {
		p.player.Begin(timing, lead, reserve, time.Now())
		receiving.Need = p.player.Need()
		p.receiver = New(receiving)
		p.receiver.skip(span.Of(receiving.Whole.To, m.Packets()))
	}
	if behind := m.Rate.Time(p.joined - from); m.Live && (config.Live || behind < closeToLive) {
		start(m, max(0, behind), schedule.Reserve{})
		return p.receiver.standBy(config.Upstream), nil
	}

	lease, err := config.Upstream.Daemon().Lease(ctx, firstRequest(config, from))
	if err != nil {
		return nil, err
	}
	lead := config.Lead
	if from == 0 {
		lead = lease.AllowedLead(lead)
	}
	start(lease.Timing(m), lead, lease.ReserveSchedule())
	return p.receiver.Subscribe(config.Upstream, lease), nil
}

// firstRequest returns a playback's first lease request. A viewer who starts at offset zero asks for a cycle. Any other
// viewer asks for a stream that is already past the head and lead that the viewer fetches at start.
func firstRequest(config PlaybackConfig, start units.Bytes) wire.LeaseRequest {
	m := config.Video
	request := config.Upstream.LeaseRequest()
	request.Ahead = wire.SecondsOf(config.Lead)
	if start > 0 {
		request.From = min(video.PacketsIn(start+m.Head+m.Rate.In(config.Lead)), m.Packets())
	}
	return request
}

func (p *Playback) run(ctx context.Context, config PlaybackConfig, subscription, live *Subscription) {
	defer close(p.ended)
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return p.receiver.Run(ctx) })
	tasks.Go(func() error { return p.checker.run(ctx, p.video.BlockAt(p.start).Page()) })
	if live != nil {
		tasks.Go(func() error { return p.receiveLive(ctx, live) })
	}

	// These end when the tasks do, because the errgroup cancels ctx whether or not the tasks fail.
	var subscribed sync.WaitGroup
	subscribed.Go(func() { p.keepPace(ctx) })
	subscribed.Go(func() { p.guardLink(ctx, config) })
	subscribed.Go(func() { p.fetchCurve(ctx, config.Source) })
	// The subscription ends later, so that the release of its lease carries the last mark.
	leased, release := context.WithCancel(context.WithoutCancel(ctx))
	subscribed.Go(func() { subscription.Keep(leased) })
	err := tasks.Wait()
	p.markEnd(err == nil)
	release()
	p.buffer.fail(err)
	subscribed.Wait()
}

// Wait blocks until the video is received and checked from the start offset to its end. It returns an error if the
// playback fails first.
func (p *Playback) Wait() error {
	p.mu.Lock()
	p.player.NeverRests()
	p.mu.Unlock()
	return p.buffer.await(context.Background(), span.Of(p.start, p.video.Size))
}

// Err returns why the playback has failed, or nil if it has not.
func (p *Playback) Err() error { return p.buffer.failure() }

// Stop stops receiving, and releases the lease. What has arrived can still be read, and reads past it fail with cause.
func (p *Playback) Stop(cause error) { p.stop(cause) }

// Revoke is Stop for a video that has been withdrawn. What has already arrived can no longer be read either.
func (p *Playback) Revoke(cause error) {
	p.stop(cause)
	p.buffer.revoke(cause)
}

// Start returns the offset at which the player has started.
func (p *Playback) Start() units.Bytes { return p.start }

// Keeps reports whether the byte at an offset can still be read or received. Only a channel forgets any.
func (p *Playback) Keeps(at units.Bytes) bool { return !p.buffer.isForgotten(at) }

// Close stops receiving, releases the lease, and removes the temporary file.
func (p *Playback) Close() error {
	p.stop(ErrClosed)
	<-p.ended
	return p.buffer.close()
}

// Progress holds a playback's statistics. They assume that the player has not paused since its last seek.
type Progress struct {
	Counts
	Startup  time.Duration // from the viewer's request until the first checked block could be read
	Stalls   int
	Playhead units.Bytes
	InHand   units.Bytes // contiguous checked bytes ahead of the playhead
}

// Progress returns the statistics so far. Blocks that were fetched again after failing their hash count as repairs.
func (p *Playback) Progress() Progress {
	progress := p.buffer.progress()
	progress.Counts = p.receiver.Counts()
	if p.live != nil {
		live := p.live.Counts()
		progress.Multicast += live.Multicast
		progress.Patch += live.Patch
		progress.Repair += live.Repair
		progress.Peak += live.Peak
	}
	progress.Repair += units.Bytes(p.checker.refetched.Load())
	return progress
}
