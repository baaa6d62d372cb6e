package stepwise

import (
	"context"
	"math"
	"time"

	"patchcast/internal/control"
	"patchcast/internal/schedule/keep"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// reportSeconds is how often sites report. Real ones do so every second, which would take most of a run's time.
const reportSeconds = 10

// loop connects the origin's control loop to the simulated sites. A nil loop ignores what viewers do.
type loop struct {
	*world
	control   *control.Loop
	catalog   *video.Catalog
	manifests []video.Manifest // indexed like world.videos
	listed    []*film          // in the order of the catalog
	proxies   []*proxy         // indexed like world.sites

	reported, replanned float64
	requests            []int // by video
	thresholds          map[thresholdKey]knownThreshold
}

// proxy is a site's part in the loop.
type proxy struct {
	cache       *proxyCache
	report      wire.Report // the next one
	recent      []keep.RecentCount
	hasOpenings bool // it has fetched the openings of the current plan
	idleFrom    float64
}

// Working out a threshold takes as long as following ten viewers. So one is used again for openers with about the same
// prefix, until the plan changes or the video's requests have grown by a quarter.
type (
	thresholdKey   struct{ video, site, sixteenths int }
	knownThreshold struct {
		seconds    float64
		validUntil int
	}
)

func newLoop(w *world) *loop {
	l := &loop{
		world:      w,
		control:    control.New(control.Config{Model: w.Problem.Model, Grain: w.Problem.Grain}),
		manifests:  control.Manifests(w.Problem),
		requests:   make([]int, len(w.videos)),
		thresholds: make(map[thresholdKey]knownThreshold),
	}
	l.catalog = video.NewCatalog(l.manifests)
	l.control.SetCatalog(l.catalog)
	byVersion := make(map[video.Version]*film)
	for i, m := range l.manifests {
		byVersion[m.Version] = w.videos[i]
	}
	for _, m := range l.catalog.Distinct() {
		l.listed = append(l.listed, byVersion[m.Version])
	}
	for k, p := range w.Problem.Proxies {
		l.proxies = append(l.proxies, &proxy{
			cache:  w.sites[k].cache.(*proxyCache),
			recent: make([]keep.RecentCount, len(w.videos)),
			report: wire.Report{
				Proxy: p.Name, Capacity: units.Bytes(p.CacheBytes), Catalog: l.catalog.Tag(),
				Requests: make(map[video.Version]int64),
				Watched:  make(map[video.Version]wire.Watched),
				Held:     make(wire.Prefixes),
			},
		})
	}
	l.exchange(0)
	return l
}

func clock(seconds float64) time.Time { return time.Unix(int64(seconds), 0) }

// runUntil does what the daemons would have done by a time. Nothing changes between arrivals that could not wait for
// the next.
func (l *loop) runUntil(ctx context.Context, now float64) error {
	if now-l.reported < reportSeconds {
		return nil
	}
	l.now = now
	l.exchange(now - l.reported)
	l.reported = now
	if isDue := now-l.replanned >= control.DefaultReplan.Seconds(); isDue || l.control.IsUrgent() {
		if isDue {
			l.replanned = now
		}
		decision, err := l.control.Replan(ctx, clock(now))
		if err != nil {
			return err
		}
		if decision.Adopted {
			clear(l.thresholds)
			l.exchange(0)
		}
	}
	for k, p := range l.proxies {
		if !p.hasOpenings && l.sites[k].viewers == 0 && now-p.idleFrom >= keep.QuietTime.Seconds() {
			p.hasOpenings = true
			for _, f := range l.videos {
				l.fill(f.at[k], true)
			}
		}
	}
	return nil
}

// exchange sends each site's report, which covers the given seconds, and applies any plan in the answer.
func (l *loop) exchange(covers float64) {
	for k, p := range l.proxies {
		for s := range p.cache.changed {
			p.report.Held[l.manifests[s.film.index].Version] = l.offset(s.film, s.reach(0))
		}
		p.report.Covers = wire.Seconds(covers)
		plan, _ := l.control.Report(clock(l.now), p.report)
		clear(p.cache.changed)
		clear(p.report.Requests)
		clear(p.report.Watched)
		clear(p.report.Held)
		if plan == nil {
			continue
		}
		p.report.Plan, p.hasOpenings = plan.Tag, false
		for n, f := range l.listed {
			p.cache.plan(f.at[k], min(f.cells, int(math.Round(float64(plan.Prefixes[n])/f.cellBytes))))
		}
		for _, f := range l.videos {
			l.fill(f.at[k], false)
		}
	}
}

// offset returns where a cell begins in the video's file.
func (l *loop) offset(f *film, cell int) units.Bytes {
	if cell >= f.cells {
		return l.manifests[f.index].Size
	}
	return units.Bytes(float64(cell) * f.cellBytes)
}

// fill fetches the opening of a video, unless a viewer may bring it.
func (l *loop) fill(s *shelf, isQuiet bool) {
	p, f := l.proxies[s.site.index], s.film
	opening := keep.Opening(p.recent[f.index], len(l.videos), isQuiet, clock(l.now))
	cells := min(opening.Seconds()/f.cellSeconds, float64(p.cache.planned[f.index]))
	if len(s.viewers) > 0 {
		return
	}
	var fetched float64
	if cells < 1 && !s.held[0] { // in a large library, an opening is shorter than a cell
		fetched = max(0, cells-s.part)
		s.part += fetched
	}
	for cell := range int(cells) {
		if !s.held[cell] {
			fetched, s.part = fetched+1-s.part, 0
			p.cache.offer(s, cell)
		}
	}
	l.unicastOnWAN(fetched * f.cellBytes)
	l.traffic().Fill += fetched * f.cellBytes
}

func (l *loop) arrived(v *viewer) {
	if l == nil {
		return
	}
	p, i := l.proxies[v.site.index], v.film.index
	l.requests[i]++
	p.report.Requests[l.manifests[i].Version]++
	p.recent[i] = p.recent[i].Plus(clock(l.now))
	if v.next > 0 {
		l.addMark(v, wire.Mark{First: true})
	}
}

func (l *loop) left(s *shelf) {
	if l != nil {
		l.proxies[s.site.index].idleFrom = l.now
		l.fill(s, false)
	}
}

// mark tells the origin that a viewer has started or stopped, unless it knows that already.
func (l *loop) mark(v *viewer, isPlaying bool) {
	if l != nil && v.isCounted != isPlaying {
		v.isCounted = isPlaying
		l.addMark(v, wire.Mark{Stops: !isPlaying})
	}
}

func (l *loop) addMark(v *viewer, mark wire.Mark) {
	m, watched := l.manifests[v.film.index], l.proxies[v.site.index].report.Watched
	if mark.Offset = l.offset(v.film, v.next); mark.Offset < m.Size {
		marks := watched[m.Version]
		marks.Add(mark, m.Size)
		watched[m.Version] = marks
	}
}

// threshold returns the threshold for a cycle that a site opens at a cell.
func (l *loop) threshold(s *shelf, from int) float64 {
	f, m := s.film, l.manifests[s.film.index]
	held := s.reach(from) - from
	if from+held == f.cells {
		held = f.cells
	}
	key := thresholdKey{video: f.index, site: -1, sixteenths: 16 * held / f.cells}
	if !l.control.SharesCycles(m, l.offset(f, held)) {
		key.site = s.site.index
	}
	known := l.thresholds[key]
	if l.requests[f.index] > known.validUntil {
		threshold, _ := l.control.Threshold(m, l.proxies[s.site.index].report.Proxy, l.offset(f, held))
		known = knownThreshold{threshold.Seconds(), l.requests[f.index] * 5 / 4}
		l.thresholds[key] = known
	}
	return known.seconds
}
