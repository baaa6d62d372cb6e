package origin

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"patchcast/allocation"
	"patchcast/internal/control"
	"patchcast/internal/daemon"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/multicast"
	"patchcast/origin/internal/audience"
)

// A proxy that has not reported for silentAfter is left out of the plan. The operator is told that it is away, until it
// is forgotten after forgottenAfter.
const silentAfter, forgottenAfter = 5 * wire.ReportInterval, 24 * time.Hour

const (
	maxSites    = 2000
	maxCapacity = 1e18
	// Sites report less often once the origin would get more than maxReportRate reports a second.
	maxReportRate = 250
)

// sites tracks the proxies that report to the origin.
type sites struct {
	scheme    allocation.Scheme
	isFixed   bool // see wire.Directions.Fixed
	catalog   func() *video.Catalog
	orders    func() wire.Orders
	ordersTag func() string
	sender    *send.Sender
	channel   *send.Group // the group that every proxy must join; nil unless the scheme is baseline
	loop      *control.Loop
	audience  *audience.Book
	meter     *meter
	log       *slog.Logger

	mu     sync.Mutex // guards byName and the sites in it
	byName map[string]*site
}

type site struct {
	name     string
	isSilent bool
	cache    string
	capacity units.Bytes
	reported time.Time
	interval time.Duration // until its next report
	activity wire.Activity
	entrance *wire.Entrance // nil for an older proxy
	source   netip.Addr     // from which it reports
	misfit   string         // why the operator's plan does not fit

	path   multicast.Path
	detach func() // detaches the site's path from the channel
}

// report handles a proxy's report, and returns the directions for that proxy.
func (ss *sites) report(r *http.Request, report wire.Report) (wire.Directions, error) {
	if !isWellFormed(report) {
		return wire.Directions{}, wire.Errorf(http.StatusBadRequest,
			"a report needs a proxy's name, of %d bytes at most, and its capacity", daemon.MaxName)
	}
	if report.Entrance != nil {
		if err := report.Entrance.Validate(); err != nil {
			return wire.Directions{}, wire.Errorf(http.StatusBadRequest, "%v", err)
		}
	}
	catalog := ss.catalog()
	directions := wire.Directions{
		Scheme:  ss.scheme,
		Catalog: catalog.Tag(),
		Events:  catalog.Events(),
		Fixed:   ss.isFixed,
		Orders:  ss.ordersTag(),
	}
	pins := plannedPins(placePins(ss.orders().PinsAt(report.Proxy), catalog, report.Capacity))
	var path multicast.Path
	if ss.channel != nil {
		// Without a multicast path the proxy gets no channel. The error is logged when the proxy asks for a suffix.
		path, _ = ss.sender.PathTo(r)
	}

	ss.mu.Lock()
	defer ss.mu.Unlock()
	s, err := ss.find(report)
	if err != nil {
		return directions, err
	}
	ss.meter.add(s.activity, report.Activity)
	if report.Audiences != nil {
		ss.audience.Add(report.Proxy, *report.Audiences)
	}
	s.capacity = report.Capacity
	s.reported = time.Now()
	spread := time.Duration(len(ss.byName)) * time.Second / maxReportRate
	s.interval = max(wire.ReportInterval, min(spread, wire.MaxReportInterval))
	if s.interval > wire.ReportInterval {
		directions.Next = wire.SecondsOf(s.interval)
	}
	s.activity = report.Activity
	s.entrance = cmp.Or(report.Entrance, s.entrance)
	s.source, _ = netip.ParseAddr(daemon.Caller(r))
	if report.Catalog == directions.Catalog {
		directions.Plan, directions.ListAll = ss.loop.Report(s.reported, report, pins...)
	}
	var misfit string
	if err := ss.loop.Misfit(report.Proxy); err != nil {
		misfit = "--plan: " + err.Error()
	}
	if misfit != s.misfit && misfit != "" {
		ss.log.Error("the plan does not fit a proxy, which gets only what does", "error", misfit)
	}
	s.misfit = misfit
	if path.Addr.IsValid() {
		if path != s.path {
			s.detach()
			s.path, s.detach = path, ss.channel.Attach(path)
		}
		directions.Channel = new(ss.channel.Channel(path))
	}
	return directions, nil
}

func isWellFormed(report wire.Report) bool {
	named := report.Proxy != "" && len(report.Proxy) <= daemon.MaxName && len(report.Cache) <= daemon.MaxName
	return named && report.Capacity >= 0 && report.Capacity <= maxCapacity
}

// find returns the site that sent report, and registers it if it is new. The caller must hold mu.
func (ss *sites) find(report wire.Report) (*site, error) {
	if s := ss.byName[report.Proxy]; s != nil && !s.isSilent {
		if s.cache != report.Cache {
			return nil, wire.Errorf(
				http.StatusConflict,
				"another proxy is named %q: give each its own --name",
				report.Proxy,
			)
		}
		return s, nil
	}
	if len(ss.byName) >= maxSites {
		maps.DeleteFunc(ss.byName, func(_ string, s *site) bool { return s.isSilent })
	}
	if len(ss.byName) >= maxSites {
		return nil, wire.Fullf("the origin is full, at %d proxies", maxSites)
	}
	s := &site{name: report.Proxy, cache: report.Cache, activity: report.Activity, detach: func() {}}
	ss.byName[report.Proxy] = s
	ss.log.Info("a proxy has come", "proxy", report.Proxy, "capacity", report.Capacity)
	return s, nil
}

// watchSilence periodically notes the proxies that have stopped reporting, until ctx ends.
func (ss *sites) watchSilence(ctx context.Context) {
	for wait.For(ctx, wire.ReportInterval) {
		ss.mu.Lock()
		for name, s := range ss.byName {
			switch silence := time.Since(s.reported); {
			case silence > forgottenAfter:
				delete(ss.byName, name)
			case silence > silentAfter && !s.isSilent:
				s.detach()
				s.isSilent = true
				ss.loop.Gone(name)
				ss.log.Warn("a proxy has gone silent", "proxy", name)
			}
		}
		ss.mu.Unlock()
	}
}

// known returns a copy of each site, sorted by name. It includes those that are silent.
func (ss *sites) known() (list []site) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(ss.byName)) {
		list = append(list, *ss.byName[name])
	}
	return list
}

// status returns the sites that report, and those that have stopped.
func (ss *sites) status() (present []wire.SiteStatus, away []wire.AwaySite) {
	present = []wire.SiteStatus{}
	for _, s := range ss.known() {
		silence := wire.SecondsOf(time.Since(s.reported))
		if s.isSilent {
			away = append(away, wire.AwaySite{Name: s.name, Silent: silence})
			continue
		}
		present = append(present, wire.SiteStatus{
			Name:        s.name,
			Capacity:    s.capacity,
			Silent:      silence,
			Activity:    s.activity,
			PlanProblem: s.misfit,
		})
	}
	return present, away
}
