package proxy

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"patchcast/allocation"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// reporter reports to the origin, and follows the directions that come back.
type reporter struct {
	*proxy

	// Only the goroutine of run touches these.
	catalog  string // the origin's tag for the catalog that the proxy has
	plan     string // and for the plan that it follows
	channel  multicast.Channel
	leave    func()
	answered time.Time     // when the last report that was answered was made
	held     wire.Prefixes // as the origin knows them; nil if it may not

	mu     sync.Mutex // guards scheme and up
	scheme allocation.Scheme
	up     bool
}

// state returns the origin's scheme, and whether it answered the last report.
func (r *reporter) state() (scheme allocation.Scheme, up bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.scheme, r.up
}

// run reports until ctx ends. It calls ready, perhaps twice, when the proxy has something to offer.
func (r *reporter) run(ctx context.Context, ready func()) error {
	r.leave, r.answered = func() {}, time.Now()
	defer func() { r.leave() }()
	if err := r.start(ctx, ready); err != nil {
		return err
	}
	ready()
	for refusal := 0; ; {
		if sleep(ctx, wire.ReportInterval); ctx.Err() != nil {
			return nil
		}
		_, was := r.state()
		switch err := r.report(ctx); {
		case wire.Final(err) && wire.StatusOf(err) != refusal:
			refusal = wire.StatusOf(err)
			r.config.Log.Error("the origin refuses this proxy; playing what the cache holds", "error", err)
		case err != nil && was && ctx.Err() == nil:
			r.config.Log.Warn("the origin is away; playing what the cache holds", "error", err)
		case err == nil && !was:
			refusal = 0
			r.config.Log.Info("the origin is back")
		}
	}
}

// start returns once the origin has answered, or is found to be away while the cache has something to play.
func (r *reporter) start(ctx context.Context, ready func()) error {
	began, told := time.Now(), false
	for {
		// An origin that says nothing is not worth keeping viewers from the cache.
		silence := time.AfterFunc(time.Second, func() {
			if len(r.disk.videos()) > 0 {
				ready()
			}
		})
		err := r.report(ctx)
		silence.Stop()
		status := wire.StatusOf(err)
		switch {
		case err == nil || ctx.Err() != nil:
			return err
		case status == http.StatusConflict: // the other of this name may have just been replaced by this one
		case status == http.StatusNotFound:
			return fmt.Errorf("--origin: %w", err)
		case wire.Final(err):
			return err
		case len(r.disk.videos()) > 0:
			r.config.Log.Warn("the origin is away; playing what the cache holds", "error", err)
			return nil
		case status == http.StatusServiceUnavailable: // it is there, and indexing can take long
			began = time.Now()
		}
		if waited := time.Since(began); r.config.OriginWait > 0 && waited > r.config.OriginWait {
			return fmt.Errorf("gave up after --origin-wait %v: %w", r.config.OriginWait, err)
		}
		if !told && (status == http.StatusServiceUnavailable || time.Since(began) > time.Second) {
			told = true
			r.config.Log.Info("waiting for the origin", "origin", r.config.Origin, "cause", err)
		}
		sleep(ctx, 100*time.Millisecond)
	}
}

func (r *reporter) report(ctx context.Context) error {
	directions, err := r.exchange(ctx)
	// The capacity depends on the catalog, so the origin has no plan for a proxy whose catalog is old.
	if err == nil && directions.Catalog != r.catalog {
		var videos []video.Manifest
		if videos, err = r.origin.Videos(ctx); err == nil {
			r.catalog, r.plan, r.held = directions.Catalog, "", nil
			r.content.catalog.Store(video.NewCatalog(videos))
			directions, err = r.exchange(ctx)
		}
	}
	r.mu.Lock()
	if r.up = err == nil; r.up {
		r.scheme = directions.Scheme
	}
	r.mu.Unlock()
	if r.content.alone.Store(err != nil); err != nil {
		return err
	}
	if directions.Plan != nil {
		prefixes, err := directions.Plan.Prefixes.ByVersion(r.content.Catalog())
		if err != nil {
			r.catalog = ""
			return fmt.Errorf("the origin's plan: %w", err)
		}
		r.plan = directions.Plan.Tag
		r.filler.follow(r.content.Catalog(), prefixes)
	}
	r.listen(directions.Channel)
	return nil
}

func (r *reporter) exchange(ctx context.Context) (wire.Directions, error) {
	now, held := time.Now(), r.disk.lengths()
	report := wire.Report{
		Proxy: r.config.Name, Cache: r.disk.identity.Cache, Capacity: r.disk.capacity(r.content.Catalog().Distinct()),
		Catalog: r.catalog, Plan: r.plan,
		Requests: r.demand.untold(), Covers: wire.SecondsOf(now.Sub(r.answered)),
		Activity: r.activity(),
	}
	if r.held == nil {
		report.HeldAll = held.List(r.content.Catalog())
	} else {
		report.Held = changes(r.held, held)
	}
	directions, err := r.origin.Report(ctx, report)
	heard := err == nil && directions.Catalog == r.catalog
	if heard {
		r.answered = now
		r.demand.told(report.Requests)
	}
	if r.held = held; !heard || directions.ListAll {
		r.held = nil
	}
	return directions, err
}

func changes(before, after wire.Prefixes) wire.Prefixes {
	changed := make(wire.Prefixes)
	for _, prefixes := range []wire.Prefixes{before, after} {
		for version := range prefixes {
			if before[version] != after[version] {
				changed[version] = after[version]
			}
		}
	}
	return changed
}

// listen stays a member of the channel that the baseline scheme sends everything to.
func (r *reporter) listen(described *wire.Channel) {
	var channel multicast.Channel
	var err error
	if described != nil {
		var path multicast.Path
		path, err = r.origin.Path(r.config.Network, r.config.OriginInterface)
		channel = described.By(path)
	}
	if channel == r.channel {
		return
	}
	r.leave()
	r.channel, r.leave = channel, func() {}
	if described != nil && err == nil {
		var leave func()
		if leave, err = r.receiver.Join(channel); err == nil {
			r.leave = leave
		}
	}
	if err != nil {
		r.config.Log.Warn("cannot join the origin's channel", "error", err)
	}
}
