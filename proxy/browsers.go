package proxy

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/watch"
	"patchcast/internal/wire"
	"patchcast/proxy/internal/admission"
	"patchcast/proxy/internal/audience"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/cache"
	"patchcast/proxy/internal/diskcache"
)

// browsers implements watch.Library, for viewers with no client.
//
// A browser is admitted as a client would be, but nothing is multicast on the LAN for it (browsergrants.go). The relay
// writes its blocks to the store, whose disk keeps them. The browser reads each block just after the relay should have
// received it, and the store fetches any block that no stream has delivered (browserread.go). So this code does not
// depend on the scheme.
type browsers struct {
	running   context.Context // ends when the proxy stops
	server    *daemon.Server
	cache     *cache.Cache
	link      *budget.Link
	admission *admission.Admission
	demand    *demand
	audience  *audience.Counter
}

func (b *browsers) Videos(context.Context) ([]video.Manifest, error) {
	return b.cache.Catalog().Videos(), nil
}

func (b *browsers) Find(_ context.Context, id string, v video.Version) (video.Manifest, error) {
	return daemon.FindPinned(b.cache.Catalog(), id, v)
}

func (b *browsers) Renditions(ctx context.Context, id string) (wire.Renditions, error) {
	catalog := b.cache.Catalog()
	m, err := daemon.Find(catalog, id)
	if err != nil {
		return wire.Renditions{}, err
	}
	isHeld := func(m video.Manifest) bool { return b.cache.Reach(m, 0) >= m.Size }
	return b.link.Choose(ctx, b.running, catalog.Renditions(m), isHeld), nil
}

func (b *browsers) Segments(ctx context.Context, m video.Manifest) (video.Segments, error) {
	return b.cache.Segments(ctx, m)
}

func (b *browsers) Subtitles(ctx context.Context, m video.Manifest) ([]subtitle.Track, error) {
	return b.cache.Subtitles(ctx, m)
}

func (b *browsers) Curve(ctx context.Context, m video.Manifest) (video.Curve, error) {
	return b.cache.Curve(ctx, m)
}

func (b *browsers) Picture(ctx context.Context, m video.Manifest) ([]byte, error) {
	return b.cache.Picture(ctx, m)
}

func (b *browsers) Attend(_ context.Context, m video.Manifest, p wire.Presence) error {
	_, err := b.audience.Attend(m, p)
	return err
}

func (b *browsers) Open(r *http.Request, m video.Manifest, start watch.Start) (watch.Viewing, error) {
	releaseSlot, err := b.server.AcquireViewerSlot()
	if err != nil {
		return nil, err
	}
	v := &browserViewing{
		browsers:    b,
		video:       m,
		who:         daemon.Caller(r),
		releaseSlot: releaseSlot,
		hold:        b.cache.Hold(m),
		liveFrom:    m.Size,
		grantsLock:  make(chan struct{}, 1),
		wanted:      make(chan struct{}, 1),
	}
	v.countRequest = sync.OnceFunc(func() {
		if start.Offset == 0 && !m.Live {
			b.demand.add(m.Version)
		}
	})
	v.isCounted, v.isFirst = start.Offset == 0, start.IsFirst && start.Offset > 0
	v.open, v.close = context.WithCancel(context.Background())
	if err := v.begin(r.Context(), start); err != nil {
		return nil, errors.Join(err, v.Close())
	}
	v.hold.Needs(start.Offset)
	go v.follow()
	return v, nil
}

// browserViewing is one viewing of a video by a viewer with no client. It implements watch.Viewing.
type browserViewing struct {
	*browsers
	video       video.Manifest
	who         string
	open        context.Context
	close       context.CancelFunc
	releaseSlot func()
	hold        *diskcache.Hold
	// In a live event, the part before liveFrom is paced like a stored video, and the rest is sent as it arrives. For a
	// stored video, liveFrom is the video's size.
	liveFrom units.Bytes
	edge     *video.Edge

	// grantsLock is a mutex that a waiter can give up on, since admission may take seconds. It guards the four fields
	// below.
	grantsLock  chan struct{}
	paced, live heldGrant
	isCounted   bool // the origin takes the viewer to be playing
	isFirst     bool // the viewer has yet to be counted as a request, which its next mark does

	countRequest func() // has an effect only once

	mu      sync.Mutex // mu guards player and waiting.
	waiting int        // the reads that wait for the site, and not for the viewer
	player  *player.Player
	wanted  chan struct{} // wakes a read that waits for its deadline
}

func (v *browserViewing) begin(ctx context.Context, start watch.Start) error {
	m := v.video
	if m.Live {
		v.edge = v.cache.Edge(v.open, m)
		has, err := v.edge.Await(ctx, 0)
		if err != nil {
			return wire.Errorf(http.StatusBadGateway, "the proxy needs its origin for this: %v", err)
		}
		v.liveFrom = m.BlockBytes(has.To()).From
		if start.Live || m.Rate.Time(v.liveFrom-start.Offset) < start.Lead {
			v.liveFrom = min(v.liveFrom, start.Offset)
		}
		request := wire.LeaseRequest{Live: true, Player: &wire.Player{Offset: start.Offset}}
		if err := v.admit(&v.live, request, false); err != nil {
			return err
		}
	}
	v.player = player.ForBrowser(m, start.Offset, start.Lead, v.cache.Reach(m, 0), time.Now())
	v.player.Sent(start.Offset)
	if !m.Live && v.player.Start() > 0 {
		go v.fetchCurve()
	}

	// A player reads at scattered offsets while it opens a file or seeks. So admission is deferred for a viewing that
	// begins in the middle, until it has played for a while. It is not deferred if it might end in a refusal.
	mayBeRefused := v.link.IsCapped() && !v.link.Carries(m.Version)
	if start.Offset < v.liveFrom && (v.player.Start() == 0 || mayBeRefused) {
		return v.admitPaced(start.Lead)
	}
	return nil
}

// fetchCurve gives the player the video's curve. Without it, a busy stretch comes at the play rate.
func (v *browserViewing) fetchCurve() {
	if curve, err := v.cache.Curve(v.open, v.video); err == nil {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.player.SetCurve(curve)
	}
}

// Notice implements watch.Viewing.
func (v *browserViewing) Notice() string { return v.link.Notice(v.video.Version) }

// Close implements watch.Viewing.
func (v *browserViewing) Close() error {
	v.close()
	v.grantsLock <- struct{}{}
	defer func() { <-v.grantsLock }()
	v.mu.Lock()
	if v.player != nil && v.player.Reached() > 0 {
		v.markPlaying(false, v.player.Reached())
	}
	v.mu.Unlock()
	v.paced.replace(heldGrant{})
	v.live.replace(heldGrant{})
	v.hold.Release()
	v.releaseSlot()
	return nil
}
