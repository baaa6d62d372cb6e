package simulate

import (
	"context"
	"slices"
	"time"

	"patchcast/allocation"
	"patchcast/cmd/patchcast/internal/simulate/stepwise"
	"patchcast/internal/habits"
	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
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
	// LRU gives each site a plain cache of the problem's size, in place of a proxy with prefixes.
	LRU bool
	// HasLoop says that the origin's control loop is on, so that viewers build quick reserves.
	HasLoop bool
	Habits  habits.Kind
	Counted stepwise.Window
}

func (d Deployment) reserve(m video.Manifest) schedule.Reserve {
	if d.HasLoop {
		return schedule.QuickReserve(m)
	}
	return schedule.SlowReserve(m)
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
// viewer builds up. That holds for viewers who watch from start to end. Others, and those of a plain cache, are
// followed one by one, which leaves out heads and timing allowances.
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
	for _, v := range plan.Videos {
		for k := 0; k < len(v.ThresholdSeconds) && d.Threshold != nil; k++ {
			v.ThresholdSeconds[k] = d.Threshold.Seconds()
		}
	}
	count := d.replay
	hasParts := slices.ContainsFunc(requests, func(r Request) bool { return r.Part.IsKnown })
	if d.LRU || d.Habits == habits.People || hasParts {
		count = d.follow
	}
	p, responses, err := count(ctx, problem, plan, requests)

	seconds := d.Counted.Until - d.Counted.From
	for i := 0; i < len(requests) && d.Counted == (stepwise.Window{}); i++ {
		seconds = max(seconds, requests[i].Seconds+d.Videos[requests[i].Video].Seconds)
	}
	if !d.LRU {
		responses += seconds / wire.ReportInterval.Seconds() * float64(len(problem.Proxies))
	}
	headers := p.Multicast*rtpHeaders/video.PacketSize + p.Unicast*tcpHeaders/tcpMSS
	p.Bytes = p.Multicast + p.Unicast + headers + units.Bytes(responses*responseOverhead)
	return p, err
}

// replay passes the requests through the daemons' schedule. It returns the video that the origin sends, and in how many
// HTTP responses.
func (d Deployment) replay(
	_ context.Context, problem allocation.Problem, plan allocation.Plan, requests []Request,
) (p Prediction, responses float64, err error) {
	for i, own := range byVideo(requests, len(d.Videos)) {
		m := d.Videos[i]
		sites := make([]site, len(problem.Proxies))
		for k := range sites {
			sites[k] = site{d.Prefixes[i][k], units.Seconds(plan.Videos[i].ThresholdSeconds[k])}
		}
		multicast, unicast := d.sent(problem, m, sites, own)
		p.Multicast += units.Bytes(multicast)
		p.Unicast += units.Bytes(unicast)
		responses += unicast / float64(m.BlockSize)
	}
	return p, responses, nil
}

// follow is like replay, but follows the viewers one by one. It draws their habits itself.
func (d Deployment) follow(
	ctx context.Context, problem allocation.Problem, plan allocation.Plan, requests []Request,
) (p Prediction, responses float64, err error) {
	first := d.Videos[requests[0].Video]
	config := stepwise.Config{
		Problem: problem, Policy: stepwise.Plan, Plan: plan, NoMulticast: d.Plain, Counted: d.Counted,
		Seconds: requests[len(requests)-1].Seconds,
		Reserve: (video.InHand + d.reserve(first).Extra).Seconds(),
	}
	if d.LRU {
		config.Policy, config.Reserve = stepwise.LRU, schedule.MaxInHand.Seconds()
	}
	viewers := Viewers{Problem: problem, Habits: d.Habits}
	sent, err := stepwise.Run(ctx, config, viewers.arrivals(slices.Values(requests)))
	for _, t := range sent {
		p.Multicast += units.Bytes(t.OriginMulticast)
		p.Unicast += units.Bytes(t.OriginUnicast)
	}
	return p, float64(p.Unicast / first.BlockSize), err
}

func (d Deployment) sent(
	problem allocation.Problem,
	m video.Manifest,
	sites []site,
	requests []Request,
) (multicast, unicast float64) {
	if d.Plain {
		for _, r := range requests {
			due := dueWithin(d.Counted, schedule.Reserving(m, 0, epoch, d.reserve(m)), r.Seconds)
			unicast += float64(m.PacketBytes(due).Clip(span.Of(sites[r.Proxy].prefix, m.Size)).Len())
		}
		return 0, unicast
	}
	var total Traffic
	if problem.Scheme == allocation.Merge {
		return d.predictMerge(problem.Model, m, sites, requests)
	}
	replayAll(problem.Scheme, sites, requests, 0, func() *replay {
		return &replay{
			video:         m,
			margins:       schedule.RealMargins(),
			reserve:       d.reserve(m),
			counted:       d.Counted,
			multicastCost: groupCost(problem.Model, len(sites)),
			closed:        func(sent Traffic, _, _ float64) { total.add(sent, 1, 1) },
		}
	})
	if problem.Scheme == allocation.Unicast {
		return 0, total.OriginMulticast + total.WANUnicast
	}
	return total.OriginMulticast, total.WANUnicast
}
