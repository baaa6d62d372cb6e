package upstream

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Source is what a Fetcher sends its requests to: a Daemon, or a choice between several.
type Source interface {
	Get(ctx context.Context, w io.Writer, r Request) error
	Ping(ctx context.Context) error
	RoundTrips() RoundTrips
}

// FetcherConfig configures a Fetcher. Only Source is required.
type FetcherConfig struct {
	Source Source
	// Multicast returns the total bytes that multicast has brought over the same link. Default: none.
	Multicast func() units.Bytes
	// MaxRate limits what fetches and multicast bring together. Each request counts for Overhead bytes more than its
	// data. Default: no limit.
	MaxRate  units.Rate
	Overhead units.Bytes
	// MayBeLossy reports whether packet loss could explain a stuck request. If not, the request is not repeated: a
	// proxy may simply be waiting for the origin. Default: always true.
	MayBeLossy func() bool
}

// Fetcher gets ranges of videos over one link. It cuts each fetch into pieces, with one HTTP request for each. The
// pieces of all fetches take turns in one queue, the most urgent first (queue.go, pace.go), and a piece that is
// stuck is requested again (piece.go). Congestion control is left to TCP. A Fetcher is safe for concurrent use.
type Fetcher struct {
	config  FetcherConfig
	queue   *queue
	path    pathCheck
	fetched atomic.Int64
}

// NewFetcher returns a fetcher, which needs no closing.
func NewFetcher(config FetcherConfig) *Fetcher {
	if config.Multicast == nil {
		config.Multicast = func() units.Bytes { return 0 }
	}
	f := &Fetcher{config: config}
	f.queue = newQueue(config.Source, pace{config: config, fetched: f.Fetched, multicast: config.Multicast()})
	return f
}

// Fetched returns the total bytes of video that have arrived.
func (f *Fetcher) Fetched() units.Bytes { return units.Bytes(f.fetched.Load()) }

// maxAhead limits the pieces of one fetch that have been requested and not yet written.
const maxAhead = 24

// Fetch writes the ranges of r to w, in order.
//
// It asks for the next piece when the last has arrived, or sooner if it is falling behind the speed at which a reserve
// is built. So a fast path takes one connection. A far and lossy path takes several, since one TCP connection carries
// only about 1.2 × MSS / (RTT × √loss).
func (f *Fetcher) Fetch(ctx context.Context, w io.Writer, r Request) error {
	ctx, cancel := context.WithCancel(ctx)
	var requests sync.WaitGroup
	defer requests.Wait()
	defer cancel()

	var pieces []*piece // requested and not yet written, in order
	next := new(turn)   // the next piece's place in the queue; zero if it has none
	defer func() {
		if next.granted != nil {
			f.queue.leave(next)
		}
	}()
	var nextAt time.Time
	changed := make(chan struct{}, 1)
	for rest := r.Ranges; len(rest) > 0 || len(pieces) > 0; {
		var behind <-chan time.Time
		switch {
		case len(rest) == 0 || next.granted != nil || !r.allowsMore(pieces):
		case len(pieces) == 0 || !time.Now().Before(nextAt):
			next = f.queue.enter(r, rest)
		default:
			behind = time.After(time.Until(nextAt))
		}

		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-behind:
		case <-next.granted:
			p := &piece{fetcher: f, turn: next, request: r, changed: changed, data: make([]byte, 0, next.size)}
			p.request.Ranges, rest = byterange.Cut(rest, next.size)
			pieces, next = append(pieces, p), new(turn)
			nextAt = time.Now().Add(max(1, r.Video.Rate).Time(p.turn.size) / schedule.QuickSpeed)
			r.Repair = wire.Repair{} // if the daemon answers the first piece by unicast, it would the others too
			requests.Go(func() { p.run(ctx) })
		case <-changed:
			var err error
			if pieces, err = writeArrived(w, pieces); err != nil {
				return err
			}
		}
	}
	return nil
}

// allowsMore reports whether another piece may be requested while the given ones are under way.
func (r Request) allowsMore(pieces []*piece) bool {
	if len(pieces) == 0 {
		return true
	}
	newest := pieces[len(pieces)-1]
	mayBeResent := newest.request.Repair.Lease != ""
	return len(pieces) < maxAhead && !r.Bulk && !mayBeResent
}

// writeArrived writes to w what has arrived in order, and returns the pieces that are still under way.
func writeArrived(w io.Writer, pieces []*piece) ([]*piece, error) {
	for len(pieces) > 0 {
		data, ended, failure := pieces[0].take()
		if len(data) > 0 {
			if _, err := w.Write(data); err != nil {
				return nil, err
			}
		}
		if !ended || failure != nil {
			return pieces, failure
		}
		pieces = pieces[1:]
	}
	return nil, nil
}
