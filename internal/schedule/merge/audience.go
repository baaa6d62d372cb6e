package merge

import (
	"slices"
	"sort"

	"patchcast/internal/video"
)

// Audience is what a proxy's viewers may lack beyond what it has asked for, which is only the next seconds. It tells
// how many proxies a multicast would serve.
type Audience struct {
	Newest Time        // when its last viewer came
	Floor  video.Block // it lacks nothing before this

	fetched map[video.Block]Time
}

// Listeners returns how many members hear a band.
func (s *Scheduler) Listeners(band Band) int { return len(s.bands[band].members) }

// Heard returns the bands that any member hears.
func (s *Scheduler) Heard() []Band {
	return slices.DeleteFunc(s.edges.All(), func(band Band) bool { return s.Listeners(band) == 0 })
}

// ByUnicast reports whether a member should fetch a block that it wants, and if so notes that it will. That is when a
// multicast, which costs so many unicasts, would serve fewer members than that. A block that is about to be sent, or
// has been since some time, costs no more.
func (s *Scheduler) ByUnicast(m *Member, d Due, since Time, reach float64) bool {
	s.grow(d.Block + 1)
	band := s.edges.Of(d.Block)
	h := m.heard[band]
	if h == nil || s.owner[d.Block] != nil || s.sent[d.Block] >= max(since, h.since) {
		return false
	}
	served := 1.0
	for _, other := range s.bands[band].members {
		if served >= reach {
			break
		}
		newest := max(other.Newest, other.heard[band].since)
		if other != m && other.Floor <= d.Block && newest > s.sent[d.Block] {
			if at, ok := other.fetched[d.Block]; !ok || newest > at {
				served++
			}
		}
	}
	if served >= reach {
		return false
	}
	if m.fetched == nil {
		m.fetched = make(map[video.Block]Time)
	}
	m.fetched[d.Block] = d.At
	return true
}

// Earliest returns the first block that any member wants at a time.
func (s *Scheduler) Earliest(now Time) video.Block {
	end := s.edges[s.edges.Len()]
	for _, in := range s.bands {
		if len(in.claims) > 0 {
			played := now - in.claims[len(in.claims)-1].zero
			return video.Block(sort.Search(int(end), func(b int) bool { return s.offset(video.Block(b)) >= played }))
		}
	}
	return end
}
