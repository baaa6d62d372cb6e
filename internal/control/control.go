// Package control turns measured demand into prefixes and thresholds. It reads no clock, so the origin and the
// simulator run the same loop.
//
// Proxies report their requests (demand.go), and where viewers start and stop (curve.go). When the estimated rates
// (estimate.go) have changed, the allocation is solved again, and adopted if it saves more than chance could explain
// (replan.go). Between replans, a plan is only adjusted to fit a changed library or cache size (fit.go). A cycle's
// threshold is chosen when the cycle opens, from the prefixes that the proxies hold at that moment (threshold.go). The
// operator may give a plan instead (fixed.go).
package control

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"patchcast/allocation"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// DefaultReplan is the usual time between calls of Replan.
const DefaultReplan = 5 * time.Minute

// Config configures a Loop.
type Config struct {
	Model    allocation.Model
	Grain    time.Duration // default: chosen from the library
	HalfLife time.Duration // if set, a request's weight also halves in this time
	Fixed    *FixedPlan    // if set, the solver is not run
}

// Loop holds the origin's estimate of demand and its current plan. It is safe for concurrent use.
type Loop struct {
	config Config

	// tableMu keeps table from being replaced while Save runs. Lock it before mu.
	tableMu sync.Mutex

	// mu guards the fields below. Starting a stream waits for mu, so do nothing slow while holding it.
	mu       sync.Mutex
	table    *videoTable
	catalog  string // the tag of the catalog last passed to SetCatalog
	listed   int    // the number of that catalog's videos, which come first in table
	sites    map[string]*site
	number   int  // the plan's number; zero is the even split used at a cold start
	measured bool // demand has been measured for a period, in this run or an earlier one

	recent       recent
	shortFadings [len(shortMemories)]fading
	longFading   fading
	weights      weights
	presentCount int
	curves       []marks                // indexed like table.videos
	usual        marks                  // the sum of curves, as of the last survey
	solved       *survey                // what was last solved, or nil
	rising       map[video.Version]bool // since the last replan
	urgentAt     float64                // the weights.sum at which the next replan is urgent
}

// site is the state of one proxy. Its slices are indexed like videoTable.videos.
type site struct {
	name     string
	capacity units.Bytes
	present  bool
	seen     time.Time
	demand   tally // the long memory

	held         []units.Bytes
	heldKnown    bool
	plan         []units.Bytes          // replaced as a whole, never modified in place
	departedPlan map[string]units.Bytes // by ID, the planned prefixes of videos that left the library
	pins         []wire.PlannedPin
	pinned       []units.Bytes // plan, with room made for the pins; the proxy gets this
	tag          string        // empty until the plan has been fitted to the current table
	misfit       error         // why the operator's plan does not fit this proxy
}

// New returns a Loop with no videos and no proxies.
func New(config Config) *Loop {
	return &Loop{
		config: config, table: newVideoTable(nil), sites: make(map[string]*site), rising: make(map[video.Version]bool),
	}
}

// Report records a proxy's report. It returns the proxy's plan, or nil if the proxy already has it. listAll asks the
// proxy to list all the prefixes that it holds in its next report. The pins, which must fit the proxy, outrank the
// plan.
func (l *Loop) Report(now time.Time, report wire.Report, pins ...wire.PlannedPin) (plan *wire.Plan, listAll bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.sites[report.Proxy]
	if s == nil {
		l.evictOldestGone()
		s = l.newSite(report.Proxy)
		l.sites[report.Proxy] = s
	}
	if !s.present {
		l.presentCount++
	}
	s.present, s.seen = true, now
	if s.tag == "" || s.capacity != report.Capacity {
		s.capacity = report.Capacity
		l.refit(s)
	}
	if !slices.Equal(pins, s.pins) {
		s.pins = pins
		l.assign(s, s.plan)
	}
	l.addReport(s, report)

	if report.Catalog != l.catalog {
		return nil, true // the catalogs differ, but one side is about to catch up
	}
	if report.HeldAll != nil && len(report.HeldAll) == l.listed {
		clear(s.held)
		for i, n := range report.HeldAll {
			s.held[i] = l.table.videos[i].RoundDown(n)
		}
		s.heldKnown = true
	}
	for version, n := range report.Held {
		if i, ok := l.table.indexOf[version]; ok {
			s.held[i] = l.table.videos[i].RoundDown(n)
		}
	}
	if report.Plan != s.tag {
		plan = &wire.Plan{Number: l.number, Tag: s.tag, Prefixes: s.pinned[:l.listed], Lazy: l.config.Fixed == nil}
		plan.Pins = s.pins
	}
	return plan, !s.heldKnown
}

// evictOldestGone forgets the proxy that has been gone longest, if more than maxGone are gone. The caller must hold mu.
func (l *Loop) evictOldestGone() {
	const maxGone = 500
	gone := slices.DeleteFunc(
		slices.Collect(maps.Keys(l.sites)),
		func(name string) bool { return l.sites[name].present },
	)
	if len(gone) > maxGone {
		delete(l.sites, slices.MinFunc(gone, func(a, b string) int { return l.sites[a].seen.Compare(l.sites[b].seen) }))
	}
}

func (l *Loop) newSite(name string) *site {
	n := len(l.table.videos)
	return &site{
		name:         name,
		departedPlan: make(map[string]units.Bytes),
		held:         make([]units.Bytes, n),
		plan:         make([]units.Bytes, n),
		demand:       newTally(n),
	}
}

// Gone excludes the named proxy from plans and thresholds. Its demand and prefixes are kept in case it returns.
func (l *Loop) Gone(name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.sites[name]; s != nil && s.present {
		s.present, s.heldKnown = false, false
		l.presentCount--
	}
}

// Misfit returns why the operator's plan does not fit the named proxy, or nil if it does.
func (l *Loop) Misfit(name string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.sites[name]; s != nil {
		return s.misfit
	}
	return nil
}

// Sites returns the names of the proxies that report, or have done so.
func (l *Loop) Sites() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.sites))
}

// Held returns how much of the start of a video the named proxy held when it last reported.
func (l *Loop) Held(name string, v video.Version) units.Bytes {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i, isListed := l.table.indexOf[v]; isListed && l.sites[name] != nil {
		return l.sites[name].held[i]
	}
	return 0
}

// Number returns the number of the current plan.
func (l *Loop) Number() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.number
}

// present returns the proxies that are currently reporting, sorted by name. The caller must hold mu.
func (l *Loop) present() (sites []*site) {
	for _, name := range slices.Sorted(maps.Keys(l.sites)) {
		if s := l.sites[name]; s.present {
			sites = append(sites, s)
		}
	}
	return sites
}

// refit adjusts the plan of s to the current videos and to its capacity. The caller must hold mu.
func (l *Loop) refit(s *site) {
	switch {
	case l.listed == 0:
		l.assign(s, s.plan) // keep the plan until the library has videos
	case l.config.Fixed != nil:
		var plan []units.Bytes
		plan, s.misfit = l.config.Fixed.prefixes(l.table.videos, s.name, s.capacity)
		l.assign(s, plan)
	case l.number == 0:
		l.assign(s, fit(l.table.videos, s.capacity, nil))
	default:
		l.assign(s, fit(l.table.videos, s.capacity, nil, l.returning(s), s.plan))
	}
}

// returning remembers the prefixes of videos that have left the library, and returns the remembered prefixes of videos
// that are back. A file that is being replaced disappears for a few seconds, during which its cache space is given to
// other videos. The caller must hold mu.
func (l *Loop) returning(s *site) (back []units.Bytes) {
	for i := l.listed; i < len(s.plan); i++ {
		if s.plan[i] > 0 {
			s.departedPlan[l.table.videos[i].ID] = s.plan[i]
		}
	}
	if len(s.departedPlan) > 0 {
		back = make([]units.Bytes, len(s.plan))
		for i, m := range l.table.videos[:l.listed] {
			back[i] = s.departedPlan[m.ID]
			delete(s.departedPlan, m.ID)
		}
	}
	return back
}

// assign sets the plan of s. The plan's tag is a hash of its content, so the tag stays valid across a restart. The
// caller must hold mu.
func (l *Loop) assign(s *site, plan []units.Bytes) {
	content := binary.AppendUvarint(nil, uint64(l.number))
	if l.config.Fixed != nil {
		content = append(content, "fixed"...) // so that a proxy learns when only wire.Plan.Lazy has changed
	}
	s.pinned = l.withPins(s, plan)
	for _, n := range s.pinned {
		content = binary.AppendUvarint(content, uint64(n))
	}
	for _, pin := range s.pins {
		content = fmt.Append(content, pin)
	}
	sum := sha256.Sum256(content)
	s.plan, s.tag = plan, hex.EncodeToString(sum[:16])
}
