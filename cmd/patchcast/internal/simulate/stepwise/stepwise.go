// Package stepwise simulates viewers one by one, with their habits, and caches whose contents change.
//
// Videos are cut into cells of equal size, 240 for the mean video. Each viewer takes one cell after another (viewer.go)
// from a delivery: Patchcast's cycles (cycles.go), its merge scheme (merge.go), or plain unicast. Each site has a
// cache: a proxy's, which evicts by the daemons' own rule (proxycache.go), or a plain one (plaincache.go). The origin's
// own control loop can run beside them (loop.go). Links have no limits or losses, and there are no headers.
package stepwise

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"

	"patchcast/allocation"
	"patchcast/internal/habits"
)

// Policy says what the sites cache, and how.
type Policy string

const (
	// Plan is Patchcast with caches that hold a given plan's prefixes from the start, and nothing else.
	Plan Policy = "plan"
	// Loop is Patchcast from a cold start, with the origin's control loop and proxies that keep what passes.
	Loop Policy = "loop"
	// LRU is a plain cache of blocks, with everything sent by unicast.
	LRU Policy = "lru"
	// LFU is the same, but evicts the block that has had the fewest requests.
	LFU Policy = "lfu"
)

// Config describes a run.
type Config struct {
	Problem allocation.Problem // with each proxy listed individually
	Policy  Policy
	Plan    allocation.Plan // for the policy Plan
	Reserve float64         // the seconds that every player keeps in hand
	Seconds float64         // how long viewers keep coming; all of them are followed to their end
	// NoMulticast has every viewer fetch by unicast, as those of a plain cache always do.
	NoMulticast bool
	Counted     Window
}

// Window is the time in which traffic is counted, in seconds. The zero Window is all time.
type Window struct{ From, Until float64 }

// Contains reports whether traffic at a time is counted.
func (w Window) Contains(second float64) bool {
	return w == Window{} || w.From <= second && second < w.Until
}

// Arrival is a viewer who comes at a time.
type Arrival struct {
	Seconds      float64
	Video, Proxy int
	Viewing      habits.Viewing
}

// Parts is how many equal spans of time the traffic is counted in. What is sent after the last arrival counts in the
// last.
const Parts = 10

// Traffic is the bytes that were sent in a span of time. A multicast on the WAN counts as the unicasts that cost as
// much.
type Traffic struct {
	Requests float64
	WAN, LAN float64
	Fill     float64 // the part of WAN that no viewer asked for
	// OriginMulticast and OriginUnicast are what has left the origin.
	OriginMulticast, OriginUnicast float64
}

const (
	cellsPerVideo = 240
	// maxCells limits the cells of all videos at all sites, and so the memory.
	maxCells = 100e6
)

// world is the state of a run.
type world struct {
	Config
	videos    []*film
	sites     []*site
	delivery  delivery
	loop      *loop // nil unless the policy is Loop
	agenda    agenda
	now       float64
	sent      [Parts]Traffic
	uncounted Traffic
}

// film is a video, and its state at each site.
type film struct {
	index       int
	cells       int
	cellSeconds float64
	cellBytes   float64
	at          []*shelf // by site
	cycles      []*cycle
	bandOf      []int // by cell, under the merge scheme
}

type site struct {
	index   int
	cache   cache
	viewers int
}

// shelf is what a site has of one video, and who is watching that there.
type shelf struct {
	site    *site
	film    *film
	held    []bool  // by cell
	part    float64 // the share of the first cell that the fill has fetched, while that cell is not held
	viewers []*viewer
	sentAt  []float64 // by cell, under the merge scheme: when it was last multicast on the LAN
}

// reach returns the first cell at or after from that the site lacks.
func (s *shelf) reach(from int) int {
	for from < len(s.held) && s.held[from] {
		from++
	}
	return from
}

// cache decides which cells a site holds.
type cache interface {
	// use records that a cell which the site holds has been sent on its LAN.
	use(s *shelf, cell int)
	// offer gives the cache the chance to keep a cell that has come over the WAN.
	offer(s *shelf, cell int)
}

// Run simulates the arrivals, which must be in order of time.
func Run(ctx context.Context, config Config, arrivals iter.Seq[Arrival]) ([Parts]Traffic, error) {
	w, err := newWorld(config)
	if err != nil {
		return w.sent, err
	}
	for a := range arrivals {
		w.runUntil(a.Seconds)
		if w.loop != nil {
			err = w.loop.runUntil(ctx, a.Seconds)
		}
		if err != nil || ctx.Err() != nil {
			break
		}
		w.now = a.Seconds
		w.traffic().Requests++
		w.arrive(w.videos[a.Video].at[a.Proxy], a.Viewing)
	}
	if err == nil && ctx.Err() == nil {
		w.runUntil(math.Inf(1))
		return w.sent, nil
	}
	return w.sent, cmp.Or(err, ctx.Err())
}

func newWorld(config Config) (*world, error) {
	w, p := &world{Config: config}, config.Problem
	cellBytes, cells := p.LibraryBytes()/float64(len(p.Videos))/cellsPerVideo, 0
	shortest := math.Inf(1)
	for i, v := range p.Videos {
		size := v.Seconds * v.BitsPerSecond / 8
		n := max(1, int(math.Round(size/cellBytes)))
		f := &film{index: i, cells: n, cellSeconds: v.Seconds / float64(n), cellBytes: size / float64(n)}
		w.videos, cells, shortest = append(w.videos, f), cells+n, min(shortest, f.cellSeconds)
	}
	if float64(cells)*float64(len(p.Proxies)) > maxCells {
		return w, fmt.Errorf("%d videos at %d sites are too many to follow viewer by viewer: the most is %.0f pairs",
			len(p.Videos), len(p.Proxies), maxCells/cellsPerVideo)
	}
	w.agenda.slotSeconds = max(shortest, p.LibraryBytes()*8/p.MeanBitsPerSecond()/float64(cells)/10) / slotsPerCell

	for k, proxy := range p.Proxies {
		s := &site{index: k}
		w.sites = append(w.sites, s)
		for _, f := range w.videos {
			f.at = append(f.at, &shelf{site: s, film: f, held: make([]bool, f.cells)})
		}
		room := int(math.Round(min(1, proxy.CacheBytes/p.LibraryBytes()) * float64(cells)))
		switch config.Policy {
		case LRU, LFU:
			s.cache = newPlainCache(room, len(w.videos), config.Policy == LFU)
		case Loop:
			s.cache = newProxyCache(room, len(w.videos))
		case Plan:
			s.cache = fixedCache{}
			w.holdPlan(k)
		}
	}
	switch {
	case config.Policy == LRU || config.Policy == LFU || config.NoMulticast:
		w.delivery = unicast{w}
	case p.Scheme == allocation.Merge:
		w.delivery = newMerges(w)
	default:
		w.delivery = cycles{w}
	}
	if config.Policy == Loop {
		w.loop = newLoop(w)
	}
	return w, nil
}

// fixedCache is a cache whose contents never change.
type fixedCache struct{}

func (fixedCache) use(*shelf, int)   {}
func (fixedCache) offer(*shelf, int) {}

// holdPlan gives site k the prefixes of the plan.
func (w *world) holdPlan(k int) {
	for i, f := range w.videos {
		for cell := range min(f.cells, f.cellAt(w.Plan.Videos[i].PrefixSeconds[k])) {
			f.at[k].held[cell] = true
		}
	}
}

// cellAt returns the boundary between cells that is nearest to a second.
func (f *film) cellAt(second float64) int { return int(math.Round(second / f.cellSeconds)) }

func (w *world) traffic() *Traffic {
	if !w.Counted.Contains(w.now) {
		return &w.uncounted
	}
	return &w.sent[min(int(w.now/w.Seconds*Parts), Parts-1)]
}

// unicastOnWAN counts bytes that the origin sends to one site.
func (w *world) unicastOnWAN(bytes float64) {
	t := w.traffic()
	t.WAN, t.OriginUnicast = t.WAN+bytes, t.OriginUnicast+bytes
}

// multicastOnWAN counts bytes that the origin multicasts, each of which costs as much as that many unicasts.
func (w *world) multicastOnWAN(bytes, unicasts float64) {
	t := w.traffic()
	t.WAN, t.OriginMulticast = t.WAN+unicasts*bytes, t.OriginMulticast+bytes
}

// sendOnLAN counts a cell that a site sends on its LAN, and reports whether it has to come over the WAN.
func (w *world) sendOnLAN(s *shelf, cell int) (isMiss bool) {
	w.traffic().LAN += s.film.cellBytes
	if s.held[cell] {
		s.site.cache.use(s, cell)
		return false
	}
	if cell == 0 {
		w.unicastOnWAN(-s.part * s.film.cellBytes)
		s.part = 0
	}
	s.site.cache.offer(s, cell)
	return true
}

// fetch brings a cell to one viewer by unicast.
func (w *world) fetch(s *shelf, cell int) {
	if w.sendOnLAN(s, cell) {
		w.unicastOnWAN(s.film.cellBytes)
	}
}
