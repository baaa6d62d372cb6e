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

// cutting is a video in blocks.
type cutting struct {
	edges []units.Bytes   // of the blocks, and the end
	due   []time.Duration // when each is needed, after a viewer's arrival
	ends  []time.Duration // and when the last of it is
	bands merge.Bands
}

// coarsely cuts a video into blocks that grow with their offset, as what matters about a block is its offset beside the
// mean gap between requests. Each is due at its middle.
func coarsely(m video.Manifest, sites []site, meanGap float64, reserve time.Duration) cutting {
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
	c := cutting{edges: slices.Compact(slices.Sorted(slices.Values(slices.Concat(edges, bandEdges))))}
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

func (c cutting) blockAt(edge units.Bytes) video.Block {
	b, _ := slices.BinarySearch(c.edges, edge)
	return video.Block(b)
}

// merging takes the requests for one video, and adds up what the schedulers of both tiers send.
type merging struct {
	cutting
	model allocation.Model
	// sent is given each piece of traffic, and the time since the arrival that caused it.
	sent func(t Traffic, from, to time.Duration)

	origin  *merge.Scheduler
	proxies map[int]*mergingProxy
	wakes   wakes
}

type mergingProxy struct {
	merge.Member
	lan  *merge.Scheduler
	wake time.Duration // the one of its wakes that counts, or -1
}

type mergingViewer struct {
	merge.Member
	merge.Timetable
	came time.Duration
}

func newMerging(c cutting, model allocation.Model, sent func(Traffic, time.Duration, time.Duration)) *merging {
	m := &merging{cutting: c, model: model, sent: sent, proxies: make(map[int]*mergingProxy)}
	m.origin = m.scheduler()
	return m
}

// scheduler gives a block no time to speak of, since a turn as long as one of these would make it far too early.
func (m *merging) scheduler() *merge.Scheduler {
	return merge.New(m.bands, func(b video.Block) time.Duration { return m.due[b] }, 1)
}

// request takes an arrival. They must come in order of time, from zero on.
func (m *merging) request(now time.Duration, proxy int, s site) {
	m.runUntil(now)
	p := m.proxies[proxy]
	if p == nil {
		p = &mergingProxy{lan: m.scheduler(), wake: -1}
		p.Floor, m.proxies[proxy] = m.blockAt(s.prefix), p
	}
	p.Newest = now + 1
	m.sent(Traffic{Requests: 1}, now, now)
	ends := func(b video.Block) merge.Time { return now + m.ends[b] }
	table := merge.Timetable{Bands: m.bands, Width: merge.Widest, Due: ends}
	m.move(p, &mergingViewer{Timetable: table, came: now}, now)
}

// move has a viewer hear the bands that it has come to, and its proxy those that the site's viewers hear.
func (m *merging) move(p *mergingProxy, v *mergingViewer, now time.Duration) {
	heard, changes := v.Heard(now)
	var wants []merge.Want
	for _, band := range heard {
		if blocks := m.bands.Blocks(band); !v.Hears(band) {
			wants = append(wants, merge.Want{Blocks: blocks, Due: v.came + m.due[blocks.From]})
		}
	}
	p.lan.Hear(&v.Member, now, false, heard...)
	p.lan.Add(&v.Member, now, now, wants...)
	isCached := func(band merge.Band) bool { return m.bands[band+1] <= p.Floor }
	m.origin.Hear(&p.Member, now, false, slices.DeleteFunc(p.lan.Heard(), isCached)...)
	if len(heard) > 0 {
		heap.Push(&m.wakes, wake{at: changes, proxy: p, viewer: v})
	}
	m.watch(p)
}

func (m *merging) all(requests []Request, sites []site) {
	for _, r := range requests {
		m.request(units.Seconds(r.Seconds), r.Proxy, sites[r.Proxy])
	}
	m.runUntil(math.MaxInt64)
}

func (m *merging) watch(p *mergingProxy) {
	if d, ok := p.lan.Next(); ok && (p.wake < 0 || d.At < p.wake) {
		p.wake = d.At
		heap.Push(&m.wakes, wake{at: d.At, proxy: p})
	}
}

func (m *merging) runUntil(end time.Duration) {
	for len(m.wakes) > 0 && m.wakes[0].at <= end {
		w := heap.Pop(&m.wakes).(wake)
		if w.viewer != nil {
			m.move(w.proxy, w.viewer, w.at)
		}
		if w.viewer != nil || w.at != w.proxy.wake {
			continue
		}
		if d, ok := w.proxy.lan.Next(); ok && d.At <= w.at {
			m.send(w.proxy, merge.Due{Block: d.Block, At: w.at})
		}
		w.proxy.wake = -1
		m.watch(w.proxy)
	}
}

func (m *merging) send(p *mergingProxy, d merge.Due) {
	size := float64(m.edges[d.Block+1] - m.edges[d.Block])
	reach := m.model.MergeReach(float64(m.origin.Listeners(m.bands.Of(d.Block))))
	t := Traffic{LANMulticast: size}
	p.lan.Sent(d.Block, d.At)
	switch {
	case d.Block < p.Floor:
	case m.origin.ByUnicast(&p.Member, d, d.At+1, reach):
		t.WANUnicast = size
	default:
		t.OriginMulticast = size
		t.WANMulticast = reach * size
		m.origin.Sent(d.Block, d.At)
		for _, other := range m.proxies {
			if _, lacked := other.lan.Lacked(d.Block); lacked && d.Block >= other.Floor {
				other.lan.Sent(d.Block, d.At)
				t.LANMulticast += size
			}
		}
	}
	m.sent(t, d.At-m.due[d.Block], d.At)
}

// wake is when a proxy has a block to send, or else when one of its viewers moves to other bands.
type wake struct {
	at     time.Duration
	proxy  *mergingProxy
	viewer *mergingViewer
}

// wakes is a heap, the soonest on top.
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

// merged returns a merging that adds its traffic to the parts of a run, which begins at some time. Traffic is spread
// over the time since the arrival that caused it. Else a block late in a video would count once or not at all.
func (s *simulation) merged(i int, begin time.Duration, seconds float64, total *[parts]Traffic) *merging {
	busiest := 1e-12
	for _, class := range s.problem.Proxies {
		busiest = max(busiest, class.RequestsPerMinute[i]/60)
	}
	part := seconds / parts
	return newMerging(
		coarsely(s.manifest(i), s.sites(i), 1/busiest, s.reserve(i)),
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
