// Package origin is the daemon that holds the video library.
//
// It monitors a folder (internal/library), tells each proxy what to cache (sites.go, planner.go), and owns every
// video's cycles (cycles.go). A proxy that has a viewer asks to join the video's cycle. The origin multicasts the
// suffix from the moment that the first proxy's prefix runs out. Proxies fetch everything else as HTTP byte ranges.
//
// Encoders publish live events to the origin (internal/live, internal/ingest). sources.go merges those with the stored
// videos. The operator pins and withdraws videos (commands.go, orders.go, pins.go).
package origin

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"patchcast/allocation"
	"patchcast/internal/control"
	"patchcast/internal/daemon"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/origin/internal/audience"
	"patchcast/origin/internal/ingest"
)

// Serve runs an origin until ctx ends, and then returns nil. It closes the listener. The origin multicasts to the UDP
// port with the same number as the listener's port, plus 8000 if that number is below 1024.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	defer listener.Close()
	if err := config.complete(); err != nil {
		return wire.BadSetting(err)
	}
	inputs, err := config.inputs()
	if err != nil {
		return wire.BadSetting(err)
	}
	fixedPlan, err := config.fixedPlan()
	if err != nil {
		return wire.BadSetting(err)
	}
	server, err := daemon.NewServer(listener, config.server())
	if err != nil {
		return wire.BadSetting(err)
	}
	sender, err := send.New(config.sender(server.MulticastPort()))
	if err != nil {
		return err
	}
	defer sender.Close()

	o := &origin{config: config, server: server, sender: sender, fixedPlan: fixedPlan}
	o.warnRefusal.Interval, o.logAnonymous.Interval = time.Second, time.Second
	o.liveStreams = &send.Mergers{Sender: sender}
	o.sources, err = openSources(config, o.air)
	if err != nil {
		return err
	}
	defer o.sources.close()
	if err := o.encoders.listen(config, inputs, o.sources.recorder); err != nil {
		return err
	}
	defer o.encoders.close()
	o.planner, err = openPlanner(config, o.fixedPlan, o.sources.library.StateDir())
	if err != nil {
		return fmt.Errorf("--state: %w", err)
	}
	o.orders, err = openOrderBook(o.sources.library.StateDir(), o.followOrders)
	if err != nil {
		return fmt.Errorf("--state: %w", err)
	}
	o.audience, err = audience.Open(o.audienceFile(), config.Log)
	if err != nil {
		return fmt.Errorf("--state: %w", err)
	}
	o.wire()
	return o.run(ctx, listener.Addr())
}

// origin wires the parts of the daemon together, and reports their status. No part refers back to it.
type origin struct {
	config      Config
	server      *daemon.Server
	sender      *send.Sender
	sources     *sources
	encoders    encoders
	fixedPlan   *control.FixedPlan // nil unless the operator has given one
	planner     *planner
	orders      *orderBook
	audience    *audience.Book
	rehearsals  send.Rehearsals
	meter       *meter
	sites       *sites
	cycles      *cycles
	mergers     *send.Mergers
	liveStreams *send.Mergers // the streams of live events' newest blocks

	warnRefusal, logAnonymous rate.Sometimes // rate-limit the log lines about refused publishers
}

func (o *origin) audienceFile() string {
	return filepath.Join(o.sources.library.StateDir(), "audience.json")
}

// wire creates the parts that depend only on other parts, and so cannot fail.
func (o *origin) wire() {
	config, sender, planner := o.config, o.sender, o.planner
	var channel *send.Group // under the baseline scheme, the one group that carries every suffix to every proxy
	if config.Scheme == allocation.Baseline {
		channel = sender.NewGroup()
	}
	o.meter = &meter{model: config.model(), sent: o.sent, since: time.Now()}
	o.sites = &sites{
		scheme:    config.Scheme,
		isFixed:   planner.isFixed,
		catalog:   o.sources.Catalog,
		orders:    o.orders.all,
		ordersTag: o.ordersTag,
		audience:  o.audience,
		sender:    sender,
		channel:   channel,
		loop:      planner.Loop,
		meter:     o.meter,
		log:       config.Log,
		byName:    make(map[string]*site),
	}
	o.cycles = &cycles{
		scheme:     config.Scheme,
		sender:     sender,
		channel:    channel,
		open:       o.sources.openForStream,
		planner:    planner,
		log:        config.Log,
		all:        make(map[cycleKey][]*cycle),
		thresholds: make(map[video.Version]time.Duration),
	}
	o.mergers = &send.Mergers{
		Sender:    sender,
		Cost:      config.model().MergeReach,
		MaxGroups: maxBandGroups,
	}
}

func (o *origin) run(ctx context.Context, addr net.Addr) error {
	o.addRoutes()
	tasks, running := errgroup.WithContext(ctx)
	var background sync.WaitGroup // the tasks that cannot fail
	defer background.Wait()
	ready := sync.OnceFunc(func() {
		if err := o.fixedPlan.CheckLibrary(o.sources.everything().Stored()); err != nil {
			tasks.Go(func() error { return wire.BadSetting(fmt.Errorf("--plan: %w", err)) })
			return
		}
		o.server.SetReady(o.config.Ready)
		videos := len(o.sources.Catalog().Videos())
		o.config.Log.Info("the origin is ready", "listen", addr, "videos", videos, "scheme", o.config.Scheme)
		// Only now can an id be checked against the library.
		o.encoders.serve(running, tasks, ingest.Config{
			Recorder: o.sources.recorder,
			Token:    func() string { return o.server.Secrets().PublishToken },
			Log:      o.config.Log,
		})
		background.Go(func() { o.planner.run(running, o.meter) })
		background.Go(func() { o.sites.watchSilence(running) })
		background.Go(func() { o.audience.Run(running, o.audienceFile(), o.config.Log) })
	})
	tasks.Go(func() error { return o.server.Run(running) })
	background.Go(func() { o.server.SendHeartbeats(running, o.config.Heartbeat) })
	background.Go(func() {
		daemon.FollowReloads(running, o.config.Reloads, o.config.Log, func(s Secrets) error {
			if err := o.config.checkPublishToken(s.PublishToken); err != nil {
				return err
			}
			return o.server.SetSecrets(daemon.Secrets{Token: s.Token, PublishToken: s.PublishToken})
		})
	})
	tasks.Go(func() error {
		return o.sources.run(running, func() {
			o.planner.SetCatalog(o.sources.Catalog())
			ready()
		})
	})
	if err := tasks.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}
