// Package relay is a proxy's one path from the origin's bytes to its LAN.
//
//	origin ==> receive.Receiver ==> store.Window ==> send.Stream ==> LAN
//	                                     ^
//	                  the store: blocks in memory and on disk
//
// A [Relay] receives just as a client does: it takes what the origin's stream delivers, and fetches the rest by
// unicast. The blocks are in the proxy's store, where the relay's [store.Window] pins each one until the LAN stream has
// sent it. Relays differ only in their schedule, which says what is needed when: at the pace of a cycle (cycle.go), as
// viewers request it (ondemand.go), or as a live event produces it (live.go). A pinned video has a relay with no LAN
// stream (fill.go).
package relay

import (
	"context"
	"io"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"patchcast/internal/receive"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/upstream"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/cache"
	"patchcast/proxy/internal/store"
)

// Config configures a Relay. Every field is required.
type Config struct {
	Video  video.Manifest
	Cache  *cache.Cache
	Origin receive.Upstream
	// Hear puts the origin's groups that the relay joins under the control of the site's link.
	Hear func(budget.Multicasts) *budget.Group
	// FetchTime returns how long to allow for a fetch from the origin.
	FetchTime func() time.Duration
	Log       *slog.Logger

	isFill bool // no viewer waits for the relay
}

// Relay supplies the data of one LAN stream. It is safe for concurrent use.
type Relay struct {
	window       *store.Window
	receiver     *receive.Receiver
	subscription *receive.Subscription
	group        *budget.Group
	// schedule is the part that differs between cycles, on-demand streams and live events. It drives the receiver until
	// its context ends, or until there is nothing more to receive.
	schedule func(context.Context) error
	edge     *video.Edge        // nil unless the video is live
	stop     context.CancelFunc // stops following the edge of a live event
}

// newRelay connects a receiver to window w, and subscribes it to the origin. needs has the receiver's settings that
// depend on the schedule, and heard says what the origin's groups will bring. lease may be nil.
func newRelay(
	config Config, w *store.Window, needs receive.Config, heard budget.Multicasts, lease *upstream.Lease,
) *Relay {
	needs.Video = config.Video
	needs.Store = w
	needs.Source = config.Cache.ForRelay()
	if config.isFill {
		needs.Source = config.Cache.ForFill()
	}
	needs.Log = config.Log
	heard.Video = config.Video
	r := &Relay{window: w, group: config.Hear(heard)}
	config.Origin.Breaker = r.group.Breaker
	config.Origin.Reach = func(from units.Bytes) units.Bytes { return config.Cache.Reach(config.Video, from) }
	var following context.Context
	following, r.stop = context.WithCancel(context.Background())
	if config.Video.Live {
		needs.Edge = config.Cache.Edge(following, config.Video)
	}
	r.edge = needs.Edge
	r.receiver = receive.New(needs)
	r.subscription = r.receiver.Subscribe(config.Origin, lease)
	return r
}

// Run relays until ctx ends. The caller cancels ctx when the LAN stream has ended. Run returns earlier, with an error,
// if the origin does not supply the stream.
func (r *Relay) Run(ctx context.Context) error {
	defer r.stop()
	defer r.group.Close()
	defer r.window.Close()
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() error { return r.schedule(running) })
	tasks.Go(func() error {
		r.subscription.Keep(running)
		return nil
	})
	if err := tasks.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

// IsAlone reports whether the relay shares no stream of the origin with another site.
func (r *Relay) IsAlone() bool { return r.receiver.IsAlone() }

// ReadAt implements send.Blocks. It copies the data that is in memory, and returns multicast.ErrNotReady for the rest.
func (r *Relay) ReadAt(p []byte, off int64) (int, error) { return r.window.ReadAt(p, off) }

// Block implements send.Blocks.
func (r *Relay) Block(b video.Block) io.ReaderAt { return r.window.Block(b) }
