// Package proxy is the daemon at each site.
//
// It admits viewers to streams on its LAN (internal/admission), and serves their patches and repairs (clients.go). All
// of that data comes from one block store (internal/store). internal/relay receives what the store lacks from the
// origin's streams, and internal/diskcache keeps the start of each video and whatever else it has room for.
// internal/budget shares the site's WAN
// link among the viewers. Every second the proxy reports its demand to the origin, and follows the plan in
// the response (reporter.go). While the origin is down, internal/origins fails over to a standby.
//
// For a viewer with no client, the proxy does what a client would (browsers.go).
package proxy

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"

	"golang.org/x/sync/errgroup"

	"patchcast/internal/daemon"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/watch"
	"patchcast/internal/wire"
	"patchcast/proxy/internal/admission"
	"patchcast/proxy/internal/audience"
	"patchcast/proxy/internal/cache"
	"patchcast/proxy/internal/relay"
)

// Serve runs a proxy until ctx ends, and then returns nil. It closes the listener. The proxy multicasts to the UDP port
// with the same number as the listener's port, plus 8000 if that number is below 1024.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	defer listener.Close()
	if err := config.complete(); err != nil {
		return wire.BadSetting(err)
	}
	frameAncestors, err := watch.ParseFrameAncestors(config.FrameAncestors)
	if err != nil {
		return wire.BadSetting(fmt.Errorf("--frame-ancestors: %w", err))
	}
	server, err := daemon.NewServer(listener, config.server())
	if err != nil {
		return wire.BadSetting(err)
	}
	entrance, err := config.entrance(server.Addr())
	if err != nil {
		return wire.BadSetting(err)
	}
	var store *cache.Cache // it needs the link, and is opened before the link has any orders
	origin, err := newOriginLink(config, server, func(ids video.Withdrawn) { store.SetWithdrawn(ids) })
	if err != nil {
		return wire.BadSetting(err)
	}
	if config.OriginInterface != "" {
		if _, err := config.Network.Path(config.OriginInterface, netip.Addr{}, netip.Addr{}); err != nil {
			return fmt.Errorf("--origin-interface: %w", err)
		}
	}
	defer origin.origins.Close()

	store, err = cache.Open(cache.Config{
		Dir:      config.Cache,
		Size:     units.Bytes(config.CacheBytes),
		Memory:   units.Bytes(config.MemoryBytes),
		Spool:    units.Bytes(*config.SpoolBytes),
		Origin:   origin.origins,
		Link:     origin.budget,
		OriginUp: origin.IsUp,
		Log:      config.Log,
	})
	if err != nil {
		return fmt.Errorf("--cache: %w", err)
	}
	defer store.Close()
	config.Name = cmp.Or(config.Name, store.Identity().Name)

	sender, err := send.New(config.sender(server.MulticastPort()))
	if err != nil {
		return err
	}
	defer sender.Close()

	requests := newDemand()
	p := &proxy{
		config:   config,
		server:   server,
		origin:   origin,
		cache:    store,
		filler:   cache.NewFiller(store, units.Rate(config.FillBitsPerSecond), requests, server.Viewers),
		demand:   requests,
		audience: audience.New(2 * cmp.Or(config.MaxViewers, daemon.DefaultViewers)),
		sender:   sender,
		desks:    newDesks(),

		frameAncestors: frameAncestors,
		entrance:       entrance,
	}
	return p.run(ctx, listener.Addr())
}

// proxy wires the parts of the daemon together, and reports their status. No part refers back to it.
type proxy struct {
	config    Config
	server    *daemon.Server
	origin    *originLink
	cache     *cache.Cache
	filler    *cache.Filler
	demand    *demand
	audience  *audience.Counter
	sender    *send.Sender
	desks     *desks
	admission *admission.Admission

	frameAncestors []string
	entrance       wire.Entrance
}

func (p *proxy) run(ctx context.Context, addr net.Addr) error {
	tasks, running := errgroup.WithContext(ctx)
	p.admission = admission.New(admission.Config{
		Running: running,
		Origin:  p.origin,
		Link:    p.origin.budget,
		Cache:   p.cache,
		Sender:  p.sender,
		Relay:   p.relayConfig,
		Log:     p.config.Log,
	})
	defer p.admission.Wait()
	defer p.addRoutes().Close()

	reporter := &reporter{
		name:       p.config.Name,
		originWait: p.config.OriginWait,
		hasMemory:  p.config.MemoryBytes > 0,
		origin:     p.origin,
		cache:      p.cache,
		filler:     p.filler,
		demand:     p.demand,
		audience:   p.audience,
		activity:   p.activity,
		rehearse:   p.rehearse,
		server:     p.server,
		entrance:   p.entrance,
		log:        p.config.Log,
	}
	ready := sync.OnceFunc(func() {
		p.server.SetReady(p.config.Ready)
		videos := len(p.cache.Catalog().Videos())
		p.config.Log.Info("the proxy is ready", "listen", addr, "name", p.config.Name, "videos", videos)
	})

	var background sync.WaitGroup // the tasks that cannot fail
	defer background.Wait()
	tasks.Go(func() error { return p.server.Run(running) })
	background.Go(func() { p.server.SendHeartbeats(running, p.config.Heartbeat) })
	tasks.Go(func() error { return reporter.run(running, ready) })
	background.Go(func() { p.filler.Run(running) })
	background.Go(func() { p.filler.StreamPins(running, p.streamPin) })
	background.Go(func() { p.cache.DropWithdrawn(running, p.server.EndWithdrawn) })
	background.Go(func() { p.origin.budget.Run(running) })
	background.Go(func() { p.origin.channel.run(running, p.origin, p.config.Log) })
	background.Go(func() { p.origin.origins.Run(running) })
	background.Go(func() { daemon.FollowReloads(running, p.config.Reloads, p.config.Log, p.reload) })
	if err := tasks.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

func (p *proxy) reload(s Secrets) error {
	if err := p.server.SetSecrets(daemon.Secrets{Token: s.Token, WatchToken: s.WatchToken}); err != nil {
		return err
	}
	p.origin.origins.SetCredentials(s.OriginToken, s.OriginTLS)
	return nil
}

// relayConfig returns the configuration for a relay of video m.
func (p *proxy) relayConfig(m video.Manifest) relay.Config {
	request := func() wire.LeaseRequest {
		return wire.LeaseRequest{Version: m.Version, Proxy: p.config.Name, Prefix: p.cache.Reach(m, 0)}
	}
	return relay.Config{
		Video:     m,
		Cache:     p.cache,
		Origin:    p.origin.upstream(m, request),
		Hear:      p.origin.hear,
		FetchTime: p.origin.budget.FetchTime,
		Log:       p.config.Log,
	}
}

// streamPin takes a pinned video from the stream that the sites share, if the origin has one. The filler makes up for
// any failure, and logs its own.
func (p *proxy) streamPin(ctx context.Context, m video.Manifest) {
	config := p.relayConfig(m)
	plain := config.Origin.Request
	config.Origin.Request = func() wire.LeaseRequest {
		request := plain()
		request.Fill = true
		return request
	}
	lease, err := p.origin.Lease(ctx, m, config.Origin.Request())
	if err != nil {
		return
	}
	if lease.Stream == nil {
		lease.Release()
		return
	}
	_ = relay.Fill(ctx, config, lease)
}
