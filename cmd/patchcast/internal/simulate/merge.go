package simulate

import (
	"container/heap"
	"math"
	"slices"
	"time"

	"patchcast/allocation"
	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// blockLayout divides a video into blocks and bands for the simulation.
type blockLayout struct {
	edges []units.Bytes   // the start of each block, followed by the end of the video
	due   []time.Duration // when each block is needed, relative to the viewer's arrival
	ends  []time.Duration // when each block's last byte is needed, relative to the viewer's arrival
	bands merge.Bands
}

// coarseLayout cuts a video into blocks that grow with their offset. Coarse blocks are accurate enough, because a
// block's cost depends on its offset relative to meanGap, the mean seconds between requests. Each block is due when its
// midpoint is needed.
func coarseLayout(m video.Manifest, sites []site, meanGap float64, reserve schedule.Reserve) blockLayout {
	const growth = 0.15
	var edges, bandEdges []units.Bytes
	for _, b := range merge.BandsOf(m) {
		bandEdges = append(bandEdges, m.BlockBytes(b).From)
	}
	for x := 0.0; x < m.Length().Seconds(); x += growth * (x + meanGap) {
		edges = append(edges, m.Rate.In(units.Seconds(x)))
	}
	for _, s := range sites {
		edges = append(edges, s.prefix)
	}
	c := blockLayout{edges: slices.Compact(slices.Sorted(slices.Values(slices.Concat(edges, bandEdges))))}
	for _, edge := range bandEdges {
		c.bands = append(c.bands, c.blockAt(edge))
	}
	need := schedule.Reserving(m, 0, epoch, reserve)
	dueOf := func(at units.Bytes) time.Duration { return m.Rate.Time(at) - need.Gain(video.PacketsIn(at)) }
	for b, to := range c.edges[1:] {
		c.due = append(c.due, dueOf((c.edges[b]+to)/2))
		c.ends = append(c.ends, dueOf(to))
	}
	return c
}

func (c blockLayout) blockAt(edge units.Bytes) video.Block {
	b, _ := slices.BinarySearch(c.edges, edge)
	return video.Block(b)
}

// mergeSim simulates the merge scheme for one video, and adds up what the schedulers of the origin and the proxies
// send.
type mergeSim struct {
	blockLayout
	model allocation.Model
	// sent is called for each transmission. from is the arrival that caused it, and to is the time of sending.
	sent func(t Traffic, from, to time.Duration)

	origin  *merge.Scheduler
	proxies map[int]*simProxy
	wakes   wakes
}

type simProxy struct {
	merge.Member
	lan  *merge.Scheduler
	wake time.Duration // the time of the proxy's current entry in wakes, or -1; other entries are stale
}

type simViewer struct {
	merge.Member
	merge.Timetable
	arrived time.Duration
}

func newMergeSim(c blockLayout, model allocation.Model, sent func(Traffic, time.Duration, time.Duration)) *mergeSim {
	m := &mergeSim{blockLayout: c, model: model, sent: sent, proxies: make(map[int]*simProxy)}
	m.origin = m.scheduler()
	return m
}

// scheduler returns a scheduler whose turns take almost no time. A turn as long as one of the coarse blocks would cause
// that block to be sent far too early.
func (m *mergeSim) scheduler() *merge.Scheduler {
	return merge.New(m.bands, func(b video.Block) time.Duration { return m.due[b] }, 1)
}

// request simulates a viewer's arrival. Calls must be in order of time, and now must not be negative.
func (m *mergeSim) request(now time.Duration, proxy int, s site) {
	m.runUntil(now)
	p := m.proxies[proxy]
	if p == nil {
		p = &simProxy{lan: m.scheduler(), wake: -1}
		p.Floor, m.proxies[proxy] = m.blockAt(s.prefix), p
	}
	p.Newest = now + 1
	m.sent(Traffic{Requests: 1}, now, now)
	ends := func(b video.Block) merge.Time { return now + m.ends[b] }
	table := merge.Timetable{Bands: m.bands, Width: merge.MaxWidth, Due: ends}
	m.updateBands(p, &simViewer{Timetable: table, arrived: now}, now)
}

// updateBands subscribes viewer v to the bands that its timetable gives for now. It then subscribes proxy p, at the
// origin, to the uncached bands that any of p's viewers listens to.
func (m *mergeSim) updateBands(p *simProxy, v *simViewer, now time.Duration) {
	heard, changes := v.Heard(now)
	var wants []merge.Want
	for _, band := range heard {
		if blocks := m.bands.Blocks(band); !v.Hears(band) {
			wants = append(wants, merge.Want{Blocks: blocks, Due: v.arrived + m.due[blocks.From]})
		}
	}
	p.lan.Hear(&v.Member, now, false, heard...)
	p.lan.Add(&v.Member, now, now, wants...)
	isCached := func(band merge.Band) bool { return m.bands[band+1] <= p.Floor }
	m.origin.Hear(&p.Member, now, false, slices.DeleteFunc(p.lan.Heard(), isCached)...)
	if len(heard) > 0 {
		heap.Push(&m.wakes, wake{at: changes, proxy: p, viewer: v})
	}
	m.scheduleWake(p)
}

func (m *mergeSim) replayRequests(requests []Request, sites []site) {
	for _, r := range requests {
		m.request(units.Seconds(r.Seconds), r.Proxy, sites[r.Proxy])
	}
	m.runUntil(math.MaxInt64)
}

func (m *mergeSim) scheduleWake(p *simProxy) {
	if d, ok := p.lan.Next(); ok && (p.wake < 0 || d.At < p.wake) {
		p.wake = d.At
		heap.Push(&m.wakes, wake{at: d.At, proxy: p})
	}
}

func (m *mergeSim) runUntil(end time.Duration) {
	for len(m.wakes) > 0 && m.wakes[0].at <= end {
		w := heap.Pop(&m.wakes).(wake)
		if w.viewer != nil {
			m.updateBands(w.proxy, w.viewer, w.at)
		}
		if w.viewer != nil || w.at != w.proxy.wake {
			continue
		}
		if d, ok := w.proxy.lan.Next(); ok && d.At <= w.at {
			m.send(w.proxy, merge.Due{Block: d.Block, At: w.at})
		}
		w.proxy.wake = -1
		m.scheduleWake(w.proxy)
	}
}

func (m *mergeSim) send(p *simProxy, d merge.Due) {
	size := float64(m.edges[d.Block+1] - m.edges[d.Block])
	multicastCost := m.model.MergeReach(float64(m.origin.Listeners(m.bands.Of(d.Block))))
	t := Traffic{LANMulticast: size}
	p.lan.Sent(d.Block, d.At)
	switch {
	case d.Block < p.Floor:
	case m.origin.ByUnicast(&p.Member, d, d.At+1, multicastCost):
		t.WANUnicast = size
	default:
		t.OriginMulticast = size
		t.WANMulticast = multicastCost * size
		m.origin.Sent(d.Block, d.At)
		for _, other := range m.proxies {
			if _, lacked := other.lan.ScheduledAt(d.Block); lacked && d.Block >= other.Floor {
				other.lan.Sent(d.Block, d.At)
				t.LANMulticast += size
			}
		}
	}
	m.sent(t, d.At-m.due[d.Block], d.At)
}

// wake is a simulation event: viewer changes bands or, if viewer is nil, proxy has a block to send.
type wake struct {
	at     time.Duration
	proxy  *simProxy
	viewer *simViewer
}

// wakes is a min-heap of simulation events, ordered by time.
type wakes []wake

func (w wakes) Len() int           { return len(w) }
func (w wakes) Less(i, j int) bool { return w[i].at < w[j].at }
func (w wakes) Swap(i, j int)      { w[i], w[j] = w[j], w[i] }
func (w *wakes) Push(x any)        { *w = append(*w, x.(wake)) }

func (w *wakes) Pop() any {
	last := (*w)[len(*w)-1]
	*w = (*w)[:len(*w)-1]
	return last
}

// mergeSimFor returns a mergeSim for video i that adds its traffic to total, the parts of a run that starts at begin.
// Each block's traffic is spread evenly from the arrival that caused it until it is sent. Otherwise a large block late
// in the video would count either in full or not at all.
func (s *simulation) mergeSimFor(i int, begin time.Duration, seconds float64, total *[parts]Traffic) *mergeSim {
	busiest := 1e-12
	for _, class := range s.problem.Proxies {
		busiest = max(busiest, class.RequestsPerMinute[i]/60)
	}
	part := seconds / parts
	return newMergeSim(
		coarseLayout(s.manifest(i), s.sites(i), 1/busiest, s.reserve(i)),
		s.problem.Model,
		func(t Traffic, since, until time.Duration) {
			from := (since - begin).Seconds()
			to := (until - begin).Seconds() + 1e-6
			for n := max(0, int(from/part)); n < parts && float64(n)*part < to; n++ {
				total[n].add(t, (min(to, float64(n+1)*part)-max(from, float64(n)*part))/(to-from), 1)
			}
		},
	)
}
