package allocation

import (
	"math"
	"slices"
)

// Under Merge each position x of a video is a matter of its own. To an audience with the request rate λ it is sent once
// every θx + 1/λ: the wait for a viewer who lacks it to join its band, and then for that viewer to reach it. With S the
// proxies whose prefix ends before x, and Λ_S the sum of their rates, the WAN carries the cheaper of
//
//	unicast   = Σ_{k∈S} 1/(θx + 1/λ_k)
//	multicast = reach(x)/(θx + 1/Λ_S)
//
// A LAN carries 1/(θx + 1/λ_k), unless its proxy relays a multicast. It does if it has had a viewer since the last.

// A viewer hears the band from X to 2X while it plays from X/16 to 2X. These are means over a band, of shares of x.
const (
	heardBefore = 0.955 // θ: for how long it has heard the band when it needs x
	heardFor    = 1.4   // for how long it hears the band in all
)

// every returns how often a second is sent to an audience.
func every(x, rate float64) float64 { return rate / (1 + rate*heardBefore*x) }

// MergeReach returns what a multicast to some listening proxies costs under Merge, in unicasts.
func (m Model) MergeReach(listeners float64) float64 { return max(1, m.Beta*listeners) }

// reachAt returns what a multicast of a position costs. It goes to the proxies with a viewer who hears its band, given
// that one has. It never falls along the video.
func (d *demand) reachAt(x float64) float64 {
	listeners := 1.0
	for _, c := range d.classes {
		listeners += c.count * (1 - c.share) * -math.Expm1(-c.rate*min(heardFor*x, d.length))
	}
	return d.MergeReach(listeners)
}

// mergeAt returns the streams that one second of the video costs.
func (d *demand) mergeAt(x float64, prefixes []float64) float64 {
	var unicast, rate, held float64
	for k, c := range d.classes {
		if x < prefixes[k] {
			held += c.count * every(x, c.rate)
		} else {
			unicast += c.count * every(x, c.rate)
			rate += c.count * c.rate
		}
	}
	reach := d.reachAt(x)
	if unicast <= reach*every(x, rate) {
		return unicast + d.LANCost*(held+unicast)
	}
	relaying := 0.0
	for k, c := range d.classes {
		if x >= prefixes[k] && d.LANCost > 0 {
			relaying += c.count * (1 - (1-c.rate/rate)*math.Exp(-c.rate*heardBefore*x))
		}
	}
	return (reach+d.LANCost*relaying)*every(x, rate) + d.LANCost*held
}

// mergeCost integrates mergeAt on the scale of thresholds, on which it is smooth between prefixes.
func (d *demand) mergeCost(prefixes []float64) (cost float64) {
	const step = 0.25
	edges := []float64{d.scaled(d.length)}
	for u := 0.0; u < edges[0]; u += step {
		edges = append(edges, u)
	}
	for _, prefix := range prefixes {
		edges = append(edges, d.scaled(prefix))
	}
	slices.Sort(edges)
	edges = slices.Compact(edges)
	for i, to := range edges[1:] {
		for _, side := range []float64{-1, 1} { // two Gauss points
			x := d.unscaled((edges[i] + to + side*(to-edges[i])/math.Sqrt(3)) / 2)
			cost += d.mergeAt(x, prefixes) * (x + 1/d.total) * (to - edges[i]) / 2
		}
	}
	return cost
}
