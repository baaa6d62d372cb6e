package receive

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/player"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/parity"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

// Source is where a receiver fetches bytes by unicast. A client's source is its proxy, and a relay's source is the
// proxy's cache.
type Source interface {
	// Fetch writes ranges of a video to w, one after another.
	Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error
	// Repair is like Fetch, for packets that the stream lost. If repair names the stream's lease, the daemon may
	// multicast the repair to the group instead, and Repair then returns upstream.ErrResent.
	Repair(ctx context.Context, w io.Writer, m video.Manifest, repair wire.Repair, ranges ...byterange.Range) error
}

// Store is where a receiver writes a video. Its methods are called one at a time, and must not call the receiver.
type Store interface {
	// WriteAt is called once for each packet or run of packets, and never with a duplicate.
	io.WriterAt
	// ReadAt reads back stored packets, which parity recovery needs in order to rebuild the rest of their stripe.
	io.ReaderAt
	// Whole is called when every packet of a block has been written.
	Whole(video.Block)
}

// packets is a run of packets.
type packets = span.Span[video.Packet]

// Config configures a Receiver.
type Config struct {
	Video video.Manifest
	// Need says when each packet is needed. If it is zero, the caller requests blocks as it goes, with Want, Expect and
	// FetchNow.
	Need schedule.Stream
	// Whole is the range of packets to receive. Run returns once all of them are stored. If the range is empty, the
	// receiver never finishes by itself.
	Whole  packets
	Store  Store
	Source Source
	// InOrder limits each fetcher to one request at a time, for a source that concurrent requests would not speed up.
	InOrder bool
	// Sooner returns how long before its deadline a part of the patch is requested. Default: zero.
	Sooner func() time.Duration
	// Floor returns the first packet that is still worth fetching. Default: packet zero.
	Floor func() video.Packet
	// Edge is set for a live event. Nothing past the live edge is fetched, and only a bounded number of multicast
	// packets past it are stored.
	Edge *video.Edge
	// IsExcused reports whether the daemon has said that its own link holds up the video. A stream that is late for
	// that reason says nothing about multicast. Default: never.
	IsExcused func() bool
	// Again, if set, is called when the stream starts to send a block that is already stored. Like Store's methods, it
	// is called with the receiver's mutex held, and must not call the receiver.
	Again func(video.Block)
	Log   *slog.Logger
}

// Counts holds the number of bytes stored, by delivery method.
type Counts struct {
	Multicast units.Bytes
	Patch     units.Bytes
	Repair    units.Bytes
	// Peak is the maximum number of bytes that arrived in any one second, including bytes that were not stored.
	Peak units.Bytes
}

// Receiver receives one video, by multicast and by unicast. It is safe for concurrent use.
type Receiver struct {
	config      Config
	done        chan struct{} // closed when Config.Whole is stored, or the store has failed
	resubscribe chan struct{} // signals the subscription to find another stream, after a seek or a change of speed
	retrier     upstream.Retrier

	// Each fetcher has its own requests, so that a slow fetcher does not delay the others.
	patcher   *fetcher
	repairer  *fetcher
	expediter *fetcher
	requests  []*request

	warnJoin sync.Once

	// mu guards the fields below, and each request's pending packets. It is held during calls to the store.
	mu         sync.Mutex
	reception  *schedule.Reception
	urgent     span.Set[video.Packet]
	unwanted   video.Packet // missing packets that have become urgent since all wants were last sent
	parity     map[parity.Stripe]pendingParity
	asksParity bool       // the current stream offers parity, and the receiver takes it
	current    membership // the lease and stream that the receiver is following
	counts     Counts
	arrivals   lastSecond
	silence    time.Duration // how long the stream has been silent; reset once a packet arrives
	deafAt     time.Time     // when the daemon last showed that the silent stream had gone out
	excusedAt  time.Time     // when the daemon last blamed its own link
	fast       bool          // whether the player is playing faster than the play rate
	finished   bool
	storeErr   error
}

// New returns a receiver. It fetches nothing until Run is called.
func New(config Config) *Receiver {
	config.Log = config.Log.With("video", config.Video.ID)
	r := &Receiver{
		config:      config,
		reception:   schedule.NewReception(config.Video, config.Need),
		parity:      make(map[parity.Stripe]pendingParity),
		done:        make(chan struct{}),
		resubscribe: make(chan struct{}, 1),
	}
	r.patcher = newFetcher(r, patching{r}, &r.counts.Patch)
	r.repairer = newFetcher(r, repairing{r}, &r.counts.Repair)
	r.expediter = newFetcher(r, expediting{r}, &r.counts.Patch)
	return r
}

func (r *Receiver) fetchers() [3]*fetcher { return [3]*fetcher{r.patcher, r.repairer, r.expediter} }

var errDone = errors.New("done")

// Run runs the fetchers, and returns nil once all of Config.Whole is stored.
func (r *Receiver) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, f := range r.fetchers() {
		tasks.Go(func() error { return f.run(ctx) })
	}
	tasks.Go(func() error {
		select {
		case <-r.done:
			return errDone // the error cancels the fetchers, even in the middle of a request
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	})
	if err := tasks.Wait(); !errors.Is(err, errDone) {
		return err
	}
	return r.storeErr
}

// Wake makes the fetchers check again for packets that are due. Call it when Config.Floor has decreased, for example.
func (r *Receiver) Wake() {
	for _, f := range r.fetchers() {
		wait.Notify(f.wake)
	}
}

// FetchNow starts fetching the wanted packets immediately, regardless of the schedule. It does not wait for them.
func (r *Receiver) FetchNow(wanted packets) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for hole := range r.reception.Missing(wanted) {
		for part := range r.urgent.Missing(hole) {
			r.unwanted += part.Len()
		}
	}
	r.expedite(wanted)
}

// expedite is FetchNow for packets that no stream is going to bring. The caller must hold mu.
func (r *Receiver) expedite(wanted packets) {
	if !r.urgent.Covers(wanted) {
		r.urgent.Add(wanted)
		wait.Notify(r.expediter.wake)
	}
}

// Counts returns the counts so far.
func (r *Receiver) Counts() Counts {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts
}

// need returns when each packet is needed.
func (r *Receiver) need() schedule.Stream {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.reception.Need()
}

// arriving describes the current stream for the player model.
func (r *Receiver) arriving() player.Arriving {
	r.mu.Lock()
	defer r.mu.Unlock()
	return player.Arriving{Stream: r.reception.Stream(), OnDemand: r.reception.OnDemand()}
}

// seek replaces the packet deadlines after a seek. Everything is fetched as a patch until the subscription finds a
// stream that fits the new position.
func (r *Receiver) seek(need schedule.Stream) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reception.Seek(need)
	r.reception.Follow(schedule.Stream{})
	r.Wake()
	wait.Notify(r.resubscribe)
}

// updateNeed replaces the packet deadlines, which the player's speed and pauses may have moved. fast means that the
// player is faster than the play rate. If the current stream no longer suits the player, the subscription leaves it.
func (r *Receiver) updateNeed(need schedule.Stream, fast bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.reception.Need()
	isSooner, restHasChanged := need.Start.Before(before.Start), need.Packets.To != before.Packets.To
	r.reception.Seek(need)
	isUnsuited := r.reception.Stream().IsOvertakenBy(need, time.Now())
	if r.reception.OnDemand() {
		isUnsuited = fast != r.fast
	}
	if isUnsuited || restHasChanged {
		r.reception.Follow(schedule.Stream{})
		wait.Notify(r.resubscribe)
	}
	r.fast = fast
	if isSooner || restHasChanged {
		r.Wake()
	}
}

// follow makes the receiver rely on the stream of current. With the zero membership, it relies on no stream.
func (r *Receiver) follow(from Upstream, current membership) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current = current
	r.asksParity = from.TakesParity && current.hasStream() && current.lease.Stream.Parity
	switch {
	case !current.onDemand():
		r.reception.Follow(current.stream)
	case current.bandPlan == nil || r.fast: // a relay or a fast player, which relies on no fixed range of the stream
		r.reception.FollowOnDemand(r.config.Video.Packets(), time.Now())
	default:
		r.reception.FollowOnDemand(current.bandPlan.firstMulticastPacket(), time.Now())
	}
	r.Wake()
}

// streamHealth returns how long the stream has been silent, and whether a packet has arrived recently.
func (r *Receiver) streamHealth() (silence time.Duration, hears bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.silence, r.reception.Hears(time.Now())
}

// hasAllFrom reports whether every packet is stored, starting at from and up to the end of the video.
func (r *Receiver) hasAllFrom(from video.Packet) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.reception.Has(span.Of(from, r.config.Video.Packets()))
}

// skip marks packets as stored without storing them, because another receiver is responsible for them.
func (r *Receiver) skip(skipped packets) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reception.Add(skipped)
}

// ceiling returns one past the last packet that exists, which for a live event is the live edge.
func (r *Receiver) ceiling() video.Packet {
	if r.config.Edge == nil {
		return r.config.Video.Packets()
	}
	has, _ := r.config.Edge.Now()
	return r.config.Video.BlockPackets(has.To()).From
}

func (r *Receiver) isExcused() bool { return r.config.IsExcused != nil && r.config.IsExcused() }

func (r *Receiver) floor() video.Packet {
	if r.config.Floor == nil {
		return 0
	}
	return r.config.Floor()
}
