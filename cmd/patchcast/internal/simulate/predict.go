package simulate

import (
	"context"
	"time"

	"patchcast/allocation"
	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Deployment describes real videos and the prefixes that real proxies have cached. Its slices are indexed like the
// problem's Videos and Proxies.
type Deployment struct {
	Videos    []video.Manifest
	Prefixes  [][]units.Bytes // indexed by video, then proxy
	Threshold *time.Duration  // default: the best threshold for the problem's demand
	// Plain makes every viewer fetch by unicast.
	Plain bool
}

// Prediction is the traffic that an origin sends, assuming no packet loss and no block cache at the proxies.
type Prediction struct {
	Bytes     units.Bytes `json:"bytes"` // on Ethernet, including all headers and control messages
	Multicast units.Bytes `json:"multicast_video_bytes"`
	Unicast   units.Bytes `json:"unicast_video_bytes"`
}

// Header sizes in bytes, for Ethernet with an MTU of 1,500.
const (
	rtpHeaders         = 14 + 20 + 8 + 24
	tcpHeaders, tcpMSS = 14 + 20 + 32, 1448
	// responseOverhead is the HTTP header or JSON of one response, sent in its own TCP segment.
	responseOverhead = 200 + tcpHeaders
)

// Predict estimates the origin's traffic for the requests. Unlike [Poisson] and [Log], it models the daemons' real
// behaviour: their head and block sizes, their timing allowances ([schedule.Margins]), and the extra buffer that a
// viewer builds up ([schedule.SlowReserve]).
func Predict(ctx context.Context, problem allocation.Problem, d Deployment, requests []Request) (Prediction, error) {
	held := make([][]float64, len(d.Videos))
	for i, m := range d.Videos {
		for _, prefix := range d.Prefixes[i] {
			held[i] = append(held[i], m.Rate.Time(prefix).Seconds())
		}
	}
	plan, err := allocation.Evaluate(ctx, problem, held)
	if err != nil {
		return Prediction{}, err
	}
	var p Prediction
	responses, end := 0.0, 0.0
	for i, own := range byVideo(requests, len(d.Videos)) {
		m := d.Videos[i]
		sites := make([]site, len(problem.Proxies))
		for k := range sites {
			sites[k] = (site{d.Prefixes[i][k], units.Seconds(plan.Videos[i].ThresholdSeconds[k])})
			if d.Threshold != nil {
				sites[k].threshold = *d.Threshold
			}
		}
		multicast, unicast := d.sent(problem, m, sites, own)
		p.Multicast += units.Bytes(multicast)
		p.Unicast += units.Bytes(unicast)
		responses += unicast / float64(m.BlockSize)
		if len(own) > 0 {
			end = max(end, own[len(own)-1].Seconds+m.Seconds)
		}
	}
	responses += end / wire.ReportInterval.Seconds() * float64(len(problem.Proxies))
	headers := p.Multicast*rtpHeaders/video.PacketSize + p.Unicast*tcpHeaders/tcpMSS
	p.Bytes = p.Multicast + p.Unicast + headers + units.Bytes(responses*responseOverhead)
	return p, nil
}

func (d Deployment) sent(
	problem allocation.Problem,
	m video.Manifest,
	sites []site,
	requests []Request,
) (multicast, unicast float64) {
	if d.Plain {
		for _, r := range requests {
			unicast += float64(m.Size - sites[r.Proxy].prefix)
		}
		return 0, unicast
	}
	var total Traffic
	if problem.Scheme == allocation.Merge {
		return predictMerge(problem.Model, m, sites, requests)
	}
	replayAll(problem.Scheme, sites, requests, 0, func() *replay {
		return &replay{
			video:         m,
			margins:       schedule.RealMargins(),
			reserve:       schedule.SlowReserve(m),
			multicastCost: groupCost(problem.Model, len(sites)),
			closed:        func(sent Traffic, _, _ float64) { total.add(sent, 1, 1) },
		}
	})
	if problem.Scheme == allocation.Unicast {
		return 0, total.OriginMulticast + total.WANUnicast
	}
	return total.OriginMulticast, total.WANUnicast
}
