package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/proxy/internal/audience"
	"patchcast/proxy/internal/cache"
	"patchcast/proxy/internal/origins"
)

// reporter sends periodic reports to the origin, and applies the directions in each response. Only one goroutine calls
// its methods.
type reporter struct {
	name       string
	originWait time.Duration
	hasMemory  bool
	origin     *originLink
	cache      *cache.Cache
	filler     *cache.Filler
	demand     *demand
	audience   *audience.Counter
	activity   func() wire.Activity
	rehearse   func(context.Context, *upstream.Daemon, wire.Rehearsal) wire.Heard
	server     *daemon.Server
	entrance   wire.Entrance // as it was last sent
	log        *slog.Logger

	session        originSession
	primaryCatalog *video.Catalog // the last known catalog of the primary origin
	hasPrimaryPlan bool
	followsStandby bool
	isPlanLazy     bool
	interval       time.Duration // as the origin has asked
	rehearsing     sync.WaitGroup
	heard          atomic.Pointer[wire.Heard] // of the last rehearsal, until the origin has been told
	lastAccepted   time.Time                  // when the last report that the origin accepted was sent
}

// originSession is the state that the proxy shares with the origin in use. It is reset when the proxy switches origin.
type originSession struct {
	origins.Selection
	library      *video.Catalog               // the origin's catalog, whose order is used for lists of prefixes
	catalogTag   string                       // the origin's tag for library
	planTag      string                       // the origin's tag for the plan that it last sent
	reportedHeld wire.Prefixes                // the prefix lengths that the origin has acknowledged; nil if uncertain
	reportedSums map[string]wire.SiteAudience // it holds only while reportedHeld is not nil
}

// run reports until ctx ends. It calls ready, possibly more than once, when the proxy can begin to serve viewers.
func (r *reporter) run(ctx context.Context, ready func()) error {
	defer r.rehearsing.Wait()
	r.lastAccepted, r.primaryCatalog = time.Now(), r.cache.Catalog()
	r.origin.origins.CheckStandbys(ctx)
	r.refreshEvents()
	if err := r.start(ctx, ready); err != nil {
		return err
	}
	ready()

	loggedRefusal := 0 // the HTTP status of the refusal that was last logged
	for r.sleep(ctx, max(wire.ReportInterval, min(r.interval, wire.MaxReportInterval))) {
		wasUp := r.origin.IsUp()
		err := r.report(ctx)
		switch {
		case wire.Final(err) && wire.StatusOf(err) != loggedRefusal:
			loggedRefusal = wire.StatusOf(err)
			r.log.Error("the origin refuses this proxy; playing what the cache holds", "error", err)
		case err != nil && wasUp && ctx.Err() == nil && !r.hasSwitched():
			r.log.Warn("the origin is away; playing what the cache holds", "error", err)
		case err == nil && !wasUp:
			loggedRefusal = 0
			if !r.session.IsStandby {
				r.log.Info("the origin is back")
			}
		}
	}
	r.sayGoodbye(ctx)
	return nil
}

// sayGoodbye sends the last sums of the audience, which the next run of the proxy will not know.
func (r *reporter) sayGoodbye(ctx context.Context) {
	if r.origin.IsUp() && !maps.Equal(r.audience.Sums().ByID, r.session.reportedSums) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), wire.ReportInterval/4)
		defer cancel()
		_, _ = r.exchange(ctx) // at worst, one second goes uncounted
	}
}

// start retries the first report until the origin answers. It returns without an answer if the origin is down and the
// cache has something to play.
func (r *reporter) start(ctx context.Context, ready func()) error {
	began := time.Now()
	logged := false
	for {
		err := r.reportOrBeReady(ctx, ready)
		status := wire.StatusOf(err)
		indexing := status == http.StatusServiceUnavailable
		switch {
		case err == nil || ctx.Err() != nil:
			return err
		case status == http.StatusConflict: // retry: the name may be held by a proxy that this one has just replaced
		case status == http.StatusNotFound:
			return fmt.Errorf("--origin: %w", err)
		case wire.Final(err):
			return err
		case r.hasSomethingToPlay():
			r.log.Warn("the origin is away; playing what the cache holds", "error", err)
			return nil
		case indexing: // the origin is up, and indexing can take long, so restart the timeout
			began = time.Now()
		}
		if r.originWait > 0 && time.Since(began) > r.originWait {
			return fmt.Errorf("gave up after --origin-wait %v: %w", r.originWait, err)
		}
		if !logged && (indexing || time.Since(began) > time.Second) {
			logged = true
			r.log.Warn("waiting for the origin", "origin", r.session.Daemon.URL(), "cause", err)
		}
		r.sleep(ctx, 100*time.Millisecond)
	}
}

// reportOrBeReady sends one report. If the origin has not answered within a second and the cache has something to play,
// it calls ready, so that viewers need not wait for the origin.
func (r *reporter) reportOrBeReady(ctx context.Context, ready func()) error {
	silence := time.AfterFunc(time.Second, func() {
		if r.hasSomethingToPlay() {
			ready()
		}
	})
	defer silence.Stop()
	return r.report(ctx)
}

func (r *reporter) hasSomethingToPlay() bool { return len(r.cache.Prefixes()) > 0 }

// report sends one report, and applies the directions in the response.
func (r *reporter) report(ctx context.Context) error {
	defer r.refreshEvents() // even if the report fails, since other origins may have events
	if r.hasSwitched() {
		r.session = originSession{Selection: r.origin.origins.Selection(), library: r.cache.Catalog()}
	}
	directions, err := r.exchange(ctx)
	if err == nil {
		r.origin.origins.FollowOrders(ctx, r.session.Selection, directions.Orders)
	}
	if err == nil && directions.Catalog != r.session.catalogTag {
		directions, err = r.renewCatalog(ctx, directions.Catalog)
	}
	if err != nil {
		r.origin.markDown(err)
		return err
	}
	r.origin.markUp(directions)
	r.interval = directions.Next.Duration()
	if directions.Plan != nil {
		r.isPlanLazy = directions.Plan.Lazy
	}
	// With no memory, and a schedule and prefixes that are fixed, the operator expects the paper's traffic.
	r.cache.SetKeepsAll(r.hasMemory || !directions.Fixed || r.isPlanLazy)
	r.origin.origins.SetLibrary(r.session.Selection, r.session.library, directions.Events)
	if !r.session.IsStandby {
		r.primaryCatalog = r.session.library
	}
	if directions.Plan != nil {
		if err := r.follow(*directions.Plan); err != nil {
			return fmt.Errorf("the origin's plan: %w", err)
		}
	}
	r.origin.channel.name(ctx, directions.Channel)
	return nil
}

// hasSwitched reports whether the proxy has switched origin since the last report.
func (r *reporter) hasSwitched() bool { return r.origin.origins.Selection() != r.session.Selection }

func (r *reporter) refreshEvents() {
	r.cache.SetEvents(r.origin.origins.Events())
}

// follow passes plan to the [cache.Filler], which protects and fills its prefixes. A standby origin knows little of
// the demand, and may lack videos. So a standby's plan is used only if the primary has never sent one or if it has
// pins, and then only to fill free space: it shrinks no prefix.
func (r *reporter) follow(plan wire.Plan) error {
	prefixes, err := plan.Prefixes.ByVersion(r.session.library)
	if err != nil {
		r.session.catalogTag = ""
		return err
	}
	r.session.planTag = plan.Tag
	switch {
	case !r.session.IsStandby:
		r.hasPrimaryPlan, r.followsStandby = true, false
	case r.hasPrimaryPlan && len(plan.Pins) == 0 && !r.followsStandby:
		return nil
	default:
		r.followsStandby = true
		held, total := r.cache.Prefixes(), units.Bytes(1)
		for _, n := range held {
			total += n
		}
		share := min(1, float64(r.cache.Capacity()+1)/float64(total)) // what has only passed must leave the spool free
		for version, n := range held {
			prefixes[version] = max(prefixes[version], units.Bytes(share*float64(n)))
		}
	}
	r.filler.Follow(prefixes, plan.Pins, plan.Lazy)
	return nil
}

// renewCatalog fetches the origin's catalog, and reports again. The reported capacity depends on the catalog, so the
// origin sends no plan to a proxy whose catalog is stale.
func (r *reporter) renewCatalog(ctx context.Context, tag string) (wire.Directions, error) {
	videos, err := r.session.Daemon.Videos(ctx)
	if err != nil {
		return wire.Directions{}, err
	}
	r.session = originSession{Selection: r.session.Selection, library: video.NewCatalog(videos), catalogTag: tag}
	offered := r.session.library
	if r.session.IsStandby {
		var missing []string
		if offered, missing = origins.StandbyCatalog(r.primaryCatalog, r.session.library); len(missing) > 0 {
			r.log.Warn("the standby lacks some videos, or has other versions; only what the cache holds of them plays",
				"standby", r.session.Daemon.URL(), "videos", len(missing), "first", missing[0])
		}
	}
	r.cache.SetLibrary(offered)
	return r.exchange(ctx)
}

// exchange sends a report of what has changed since the last report that the origin accepted, and returns the response.
func (r *reporter) exchange(ctx context.Context) (wire.Directions, error) {
	now := time.Now()
	held, demand := r.cache.Prefixes(), r.demand.unreported()
	report := wire.Report{
		Proxy:    r.name,
		Cache:    r.cache.Identity().Cache,
		Capacity: r.cache.Capacity(),
		Catalog:  r.session.catalogTag,
		Plan:     r.session.planTag,
		Requests: demand.requests,
		Watched:  demand.watched,
		Covers:   wire.SecondsOf(now.Sub(r.lastAccepted)),
		Activity: r.activity(),
		Heard:    r.heard.Load(),
	}
	if r.session.reportedHeld == nil {
		report.HeldAll = held.List(r.session.library)
	} else {
		report.Held = changes(r.session.reportedHeld, held)
	}
	audiences := r.audience.Sums()
	report.Audiences = audienceNews(audiences, r.session.reportedSums, report.HeldAll != nil)
	if secret := r.server.Secrets().LinkSecret(); report.HeldAll != nil || secret != r.entrance.Secret {
		r.entrance.Secret, r.entrance.Addresses = secret, ownAddresses(r.server.Addr().Addr())
		report.Entrance = &r.entrance
	}

	from := r.session.Daemon
	directions, err := from.Report(ctx, report)
	if err == nil {
		r.heard.CompareAndSwap(report.Heard, nil)
		if invitation := directions.Rehearsal; invitation != nil {
			r.rehearsing.Go(func() { r.heard.Store(new(r.rehearse(ctx, from, *invitation))) })
		}
	}
	r.session.reportedHeld = nil
	if accepted := err == nil && directions.Catalog == r.session.catalogTag; accepted {
		r.lastAccepted = now
		r.demand.markReported(demand)
		if !directions.ListAll {
			r.session.reportedHeld, r.session.reportedSums = held, audiences.ByID
		}
	}
	return directions, err
}

// audienceNews returns the sums that the origin must be told, or nil if there are none.
func audienceNews(now wire.Audiences, told map[string]wire.SiteAudience, wantsAll bool) *wire.Audiences {
	news := wire.Audiences{Run: now.Run, ByID: make(map[string]wire.SiteAudience)}
	for id, sum := range now.ByID {
		if wantsAll || sum != told[id] || sum.Now.Watching > 0 {
			news.ByID[id] = sum
		}
	}
	if len(news.ByID) == 0 {
		return nil
	}
	return &news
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

// sleep waits for d, or until the proxy switches origin. It reports false if ctx has ended.
func (r *reporter) sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-r.session.Ended:
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
