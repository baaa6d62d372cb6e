package merge

import (
	"patchcast/internal/video"
	"patchcast/internal/video/span"
)

// Forecast returns the runs of blocks that will be sent as things stand, of those that begin by some time. A band that
// nobody hears yet is taken to be sent for the first member who will come to it.
func (s *Scheduler) Forecast(by Time) (runs []Want) {
	endingAt := make(map[video.Block]int) // the index of a run
	for _, d := range s.Upcoming(by) {
		i, followsOn := endingAt[d.Block]
		if followsOn {
			steady := runs[i].Due + s.offset(d.Block) - s.offset(runs[i].Blocks.From)
			followsOn = (d.At - steady).Abs() <= Horizon/2
		}
		if !followsOn {
			i = len(runs)
			runs = append(runs, Want{Blocks: span.Of(d.Block, d.Block), Due: d.At})
		}
		runs[i].Blocks.To++
		endingAt[d.Block+1] = i
	}

	var first *claim
	for band, in := range s.bands {
		blocks := s.edges.Blocks(Band(band))
		switch {
		case len(in.claims) > 0:
			first = in.claims[0]
		case len(in.members) == 0 && first != nil && first.zero+s.offset(blocks.From) <= by:
			runs = append(runs, Want{Blocks: blocks, Due: first.zero + s.offset(blocks.From)})
		}
	}
	return runs
}

// Idle returns the blocks that a newcomer would have sent for it alone. It shares the bands that nobody has come to
// yet with all who are on their way there.
func (s *Scheduler) Idle() []Blocks {
	heard := s.Heard()
	if len(heard) == 0 {
		return []Blocks{span.Of(0, s.edges[s.edges.Len()])}
	}
	var idle span.Set[video.Block]
	for b := range s.edges[heard[len(heard)-1]+1] {
		if _, lacked := s.Lacked(b); !lacked {
			idle.Add(span.Of(b, b+1))
		}
	}
	return idle.Spans()
}
