package client

import (
	"fmt"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// headerOverhead is the maximum ratio of a packet's size on a link to its payload. streamOverhead is that ratio for a
// stream's packet, including Ethernet's inter-frame gap.
const headerOverhead, streamOverhead = 1.07, 1.06

// linkPlan says how a viewing uses a rate-limited link.
type linkPlan struct {
	payload units.Rate
	stream  bool
	reserve bool
	bands   int // how many bands of an on-demand stream to join at once; zero if too few would fit
}

// planLink decides how to receive m within limit: by a stream and a patch if both fit, and otherwise by unicast alone.
// The viewing also builds a reserve (an extra buffer) if the limit allows for that.
func planLink(m video.Manifest, limit units.Rate) (linkPlan, error) {
	payload := units.Rate(float64(limit) / headerOverhead)
	if payload < m.Rate {
		needed := units.Rate(headerOverhead * float64(m.Rate))
		return linkPlan{}, fmt.Errorf("%q needs %v with its headers, and --max-rate is %v", m.ID, needed, limit)
	}
	fastest := max(m.Rate, schedule.FastFrom(m, 0, schedule.SlowReserve(m)).Rate)
	s := linkPlan{payload: payload, stream: payload >= 2*m.Rate}
	s.reserve = !s.stream || payload >= 2*fastest
	if streams := int(float64(limit) / (streamOverhead * float64(m.Rate))); streams >= merge.MinWidth {
		s.bands = min(streams, merge.MaxWidth)
	}
	return s, nil
}

// weigh returns how much n bytes of multicast count against the link's rate.
func (p linkPlan) weigh(n units.Bytes) units.Bytes {
	if p.bands == 0 {
		return n // a link that is too slow for bands can spare no margin
	}
	return n * 115 / 100 // in any one second, each band may deliver one burst more than its mean rate
}
