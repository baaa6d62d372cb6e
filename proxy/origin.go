package proxy

import (
	"context"
	"fmt"
	"sync"
	"time"

	"patchcast/allocation"
	"patchcast/internal/daemon"
	"patchcast/internal/receive"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/origins"
)

// originLink is the proxy's connection to the origin, by HTTP and by multicast. It also records the outcome of the last
// report.
type originLink struct {
	origins   *origins.Origins
	multicast *multicast.Receiver
	budget    *budget.Link
	channel   *baselineChannel
	path      func(*upstream.Daemon) (multicast.Path, error) // returns the path on which to join an origin's groups

	mu      sync.Mutex // mu guards the fields below.
	scheme  allocation.Scheme
	isFixed bool
	failure error     // of the last report that failed
	failed  time.Time // when that was
	up      bool
}

// uplink implements daemon.Uplink.
type uplink struct {
	*budget.Link
	origin *originLink
}

// IsBusy also holds for a while after an outage of the origin, since clients report their repairs some time later.
func (u uplink) IsBusy() bool {
	u.origin.mu.Lock()
	sinceOutage := time.Since(u.origin.failed)
	u.origin.mu.Unlock()
	return sinceOutage < 2*wire.LeaseTerm || u.Link.IsBusy()
}

func newOriginLink(config Config, server *daemon.Server, withdraw func(video.Withdrawn)) (*originLink, error) {
	daemons, err := config.originDaemons()
	if err != nil {
		return nil, err
	}
	receiver := multicast.NewReceiver(multicast.ReceiverConfig{Network: config.Network, Log: config.Log, Poll: true})
	all, err := origins.New(origins.Config{
		Daemons:           daemons,
		MulticastReceived: receiver.Received,
		Viewers:           server.Viewers,
		Watched:           server.Leased,
		Withdraw:          withdraw,
		Log:               config.Log,
	})
	if err != nil {
		return nil, fmt.Errorf("--standby-origin: %w", err)
	}
	rate := units.Rate(config.WANBitsPerSecond)
	return &originLink{
		origins:   all,
		multicast: receiver,
		channel:   newBaselineChannel(),
		budget:    budget.New(budget.Config{Rate: rate, Origin: all, Multicast: receiver, Log: config.Log}),
		path: func(d *upstream.Daemon) (multicast.Path, error) {
			return d.Path(config.Network, config.OriginInterface)
		},
	}, nil
}

// upstream returns the receive.Upstream for a relay of video m. The relay calls request to build each lease request.
func (o *originLink) upstream(m video.Manifest, request func() wire.LeaseRequest) receive.Upstream {
	return receive.Upstream{
		Daemon:      func() *upstream.Daemon { return o.origins.Of(m) },
		Multicast:   o.multicast,
		Path:        func() (multicast.Path, error) { return o.path(o.origins.Of(m)) },
		Request:     request,
		TakesParity: true,
		IsRelay:     true,
	}
}

// hear puts a relay's groups under the control of the site's link.
func (o *originLink) hear(heard budget.Multicasts) *budget.Group {
	heard.Breaker = receive.NewBreaker()
	switch scheme := o.Scheme(); {
	case heard.IsLive:
	case scheme == allocation.Baseline:
		heard.Breaker = o.channel.breaker // all suffixes are on one group, so leaving helps only if all leave
	case scheme == allocation.Unicast:
		heard.Rate = func(time.Time) units.Rate { return 0 }
	}
	return o.budget.Hear(heard)
}

// Lease requests a lease on video m from the origin that serves it.
func (o *originLink) Lease(ctx context.Context, m video.Manifest, request wire.LeaseRequest) (*upstream.Lease, error) {
	return o.origins.Of(m).Lease(ctx, request)
}

// IsUp reports whether the origin answered the last report.
func (o *originLink) IsUp() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.up
}

// Scheme returns the scheme that the origin named when it last answered.
func (o *originLink) Scheme() allocation.Scheme {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.scheme
}

// IsFixed reports whether the origin said that its schedule is fixed, when it last answered.
func (o *originLink) IsFixed() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.isFixed
}

func (o *originLink) markUp(directions wire.Directions) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.up = true
	o.scheme, o.isFixed = directions.Scheme, directions.Fixed
}

func (o *originLink) markDown(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.up, o.failure, o.failed = false, err, time.Now()
}

// problem describes what is wrong with the origin in use, or returns "" if nothing is.
func (o *originLink) problem() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.up && o.failure != nil {
		return o.failure.Error()
	}
	return o.origins.Selection().Daemon.TokenProblem()
}
