package upstream

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// Lease is a lease that is renewed until it is released.
type Lease struct {
	wire.Lease
	Daemon  *Daemon // which has granted it
	Granted time.Time
	// Lost is closed if the daemon has been forsaken, or has forgotten the lease: it has restarted, or this process was
	// suspended.
	Lost    chan struct{}
	Release func()

	untie func() bool
}

// keeper renews all the leases that are held at a daemon in one request.
type keeper struct {
	mu       sync.Mutex // guards what follows
	held     map[wire.LeaseID]*Lease
	stop     context.CancelFunc // ends the renewing, which runs while any lease is held
	ticker   *time.Ticker
	interval time.Duration
	renewed  time.Time
}

// Lease takes a lease.
func (d *Daemon) Lease(ctx context.Context, request wire.LeaseRequest) (*Lease, error) {
	l := &Lease{Daemon: d, Lost: make(chan struct{})}
	tie := d.standing.currentTie()
	if err := d.call(ctx, http.MethodPost, "/v1/leases", request, &l.Lease); err != nil {
		return nil, err
	}
	ctx = context.WithoutCancel(ctx)
	l.Granted = time.Now()
	l.Release = sync.OnceFunc(func() {
		if d.keeper.drop(l.ID) != nil {
			d.giveBack(ctx, l.ID)
		}
	})
	k := &d.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	// Two renewals in a row may fail.
	if interval := max(l.Term.Duration()*3/10, 100*time.Millisecond); len(k.held) == 0 {
		var renewing context.Context
		renewing, k.stop = context.WithCancel(ctx)
		k.held = make(map[wire.LeaseID]*Lease)
		k.interval = interval
		k.ticker = time.NewTicker(interval)
		go d.renew(renewing, k.ticker)
	} else if interval < k.interval {
		k.interval = interval
		k.ticker.Reset(interval)
	}
	k.held[l.ID] = l
	l.untie = context.AfterFunc(tie, func() {
		if k.drop(l.ID) != nil {
			close(l.Lost)
			d.giveBack(ctx, l.ID)
		}
	})
	return l, nil
}

func (d *Daemon) renew(ctx context.Context, ticker *time.Ticker) {
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			d.Renew(ctx)
		}
	}
}

// Renew renews every lease now, unless that has just been done, and so finds out if any is lost. It ignores failures: a
// stream that stops for want of a lease is mended as any other loss.
func (d *Daemon) Renew(ctx context.Context) {
	k := &d.keeper
	k.mu.Lock()
	if len(k.held) == 0 || time.Since(k.renewed) < min(500*time.Millisecond, k.interval/2) {
		k.mu.Unlock()
		return
	}
	k.renewed = time.Now()
	held := d.untold()
	held.IDs = slices.Collect(maps.Keys(k.held))
	k.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, wire.LeaseTerm*3/10)
	defer cancel()
	var lost wire.Leases
	_ = d.call(ctx, http.MethodPost, "/v1/renewals", held, &lost)
	for _, id := range lost.IDs {
		if l := k.drop(id); l != nil {
			close(l.Lost)
		}
	}
}

// Count notes what was received of the daemon's streams, which it is told with the next renewal.
func (d *Daemon) Count(t wire.Tally) {
	d.received.Add(int64(t.Multicast))
	d.repaired.Add(int64(t.Repair))
}

// NoteJoin notes the kind of join by which they are heard, which it is told too.
func (d *Daemon) NoteJoin(kind multicast.JoinKind) { d.join.Store(&kind) }

func (d *Daemon) untold() (news wire.Renewal) {
	news.Multicast = units.Bytes(d.received.Swap(0))
	news.Repair = units.Bytes(d.repaired.Swap(0))
	if kind := d.join.Swap(nil); kind != nil {
		news.Join = *kind
	}
	return news
}

// drop stops renewing a lease, and returns it if it was held.
func (k *keeper) drop(id wire.LeaseID) *Lease {
	k.mu.Lock()
	defer k.mu.Unlock()
	l := k.held[id]
	if l == nil {
		return nil
	}
	l.untie()
	delete(k.held, id)
	if len(k.held) == 0 {
		k.stop()
	}
	return l
}

func (d *Daemon) giveBack(ctx context.Context, id wire.LeaseID) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = d.call(ctx, http.MethodDelete, "/v1/leases/"+url.PathEscape(string(id)), d.untold(), nil) // or else it runs out
}
