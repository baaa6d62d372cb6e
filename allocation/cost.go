package allocation

import (
	"math"
	"slices"
)

// A video's cost is the mean cost of a cycle divided by the mean duration of a cycle. Proxy k has the request rate λ_k
// and the prefix v_k, and opens the cycle with probability λ_k/Λ, where Λ is the total rate. With the threshold T:
//
//	       Σ_k (λ_k/Λ) (suffix_k + Σ_{g≠k} gap_gk + ĉp·lan_k)  +  Σ_g patches_g
//	cost = ────────────────────────────────────────────────────────────────────
//	                                    T + 1/Λ
//
// This is the paper's C_i(v), with its E, G and H regrouped by the link that carries them. docs/internals/model.md sets
// the two side by side. Times are in seconds. Where viewers do not all watch to the end, the same terms come from
// watching.go.

// class is a set of identical proxies, and their demand for one video.
type class struct {
	count float64
	rate  float64 // λ_k: requests per second at each proxy of the class
	share float64 // λ_k/Λ: the probability that one given proxy of the class opens a cycle
}

// demand is a video and its request rates: everything that its cost depends on, except the prefixes and the threshold.
type demand struct {
	Model
	length  float64 // L: the video's length in seconds
	classes []class
	total   float64 // Λ: requests per second at all proxies together
	group   *groupCost
	curve   *curve // nil if every viewer watches from start to end
}

func newDemand(m Model, v Video, classes []class) *demand {
	d := &demand{Model: m, length: v.Seconds, classes: classes, curve: newCurve(v)}
	proxies := 0.0
	for k, c := range classes {
		if d.curve != nil {
			classes[k].rate *= 1 - d.curve.Unshared
		}
		if c.rate < negligible {
			classes[k].rate = 0
		}
		proxies += c.count
		d.total += c.count * classes[k].rate
	}
	if d.total == 0 {
		return d
	}
	for k := range classes {
		classes[k].share = classes[k].rate / d.total
	}
	switch {
	case m.Scheme == Baseline:
		d.group = &groupCost{fixed: max(1, m.Beta*proxies)}
	case m.Scheme == Dynamic && d.curve == nil:
		d.group = chuangSirbu(d)
	default:
		d.group = new(groupCost)
	}
	return d
}

// negligible is the request rate, per second, below which a rate is treated as zero: one request in thirty thousand
// years. At lower rates 1/Λ would be large enough to ruin floating-point precision.
const negligible = 1e-12

// cycle computes the terms of a video's cost at one threshold. Its slices are indexed by class.
type cycle struct {
	*demand
	threshold    float64   // T
	joined       []float64 // the probability that a proxy has had a request by T
	beyond       []float64 // the cost of each second of the suffix after T, if a proxy of the class opened the cycle
	multicastAtT []float64 // the cached value of multicast(k, T)
	lanSentAtT   []float64 // the cached value of lanSent(k, T)
	heard        *heard    // replaces the four slices if the video has a curve
}

func (d *demand) newCycle() *cycle {
	n := len(d.classes)
	all := make([]float64, 4*n)
	c := &cycle{demand: d, joined: all[:n], beyond: all[n : 2*n], multicastAtT: all[2*n : 3*n], lanSentAtT: all[3*n:]}
	if d.curve != nil {
		c.heard = c.newHeard()
	}
	return c
}

func (c *cycle) setThreshold(t float64) {
	c.threshold = t
	if c.curve != nil {
		c.tabulate()
		return
	}
	c.group.at(t, c.beyond, c.multicastAtT)
	for k, class := range c.classes {
		c.joined[k] = -math.Expm1(-class.rate * t)
		c.lanSentAtT[k] = 0
		if class.rate > 0 {
			c.lanSentAtT[k] = t - c.joined[k]/class.rate
		}
	}
}

// duration is the mean time from one cycle to the next.
func (c *cycle) duration() float64 { return c.threshold + 1/c.total }

// multicast returns the cost of multicasting the first y seconds of the video, in a cycle that proxy k opened. Second y
// goes to the proxies that have had a request by min(y, T).
func (c *cycle) multicast(k int, y float64) float64 {
	if c.curve != nil {
		return c.curve.interpolate(c.heard.multicast, y)
	}
	if y >= c.threshold {
		return c.multicastAtT[k] + (y-c.threshold)*c.beyond[k]
	}
	return c.group.upTo(k, y)
}

// suffix returns the cost of multicasting the video from the end of prefix, in a cycle that proxy k opened. This is the
// paper's D: βK(L − v_k), or under Dynamic ∫ E[(1 + M(min(y, T)))^0.8] dy from v_k to L.
func (c *cycle) suffix(k int, prefix float64) float64 {
	return c.multicast(k, c.length) - c.multicast(k, prefix)
}

// lanSent returns how many of the video's first y seconds proxy g is expected to multicast on its LAN, in a cycle that
// another proxy opened: ∫ (1 − e^(−λ_g min(x, T))) dx from 0 to y. If proxy k opened the cycle, the gap that g fetches
// from the origin is lanSent(v_k) − lanSent(v_g).
func (c *cycle) lanSent(g int, y float64) float64 {
	if c.curve != nil {
		return c.curve.interpolate(c.heard.lanSent[g], y)
	}
	rate := c.classes[g].rate
	if y >= c.threshold || rate == 0 {
		return c.lanSentAtT[g] + (y-c.threshold)*c.joined[g]
	}
	return y + math.Expm1(-rate*y)/rate
}

// patches returns the seconds of video that proxy g fetches from the origin in a cycle, for patches that extend past
// its prefix: λ_g ((T − v_g)⁺)² / 2.
func (c *cycle) patches(g int, prefix float64) float64 {
	if c.curve != nil {
		return c.classes[g].rate * c.curvedPatches(prefix)
	}
	past := max(0, c.threshold-prefix)
	return c.classes[g].rate * past * past / 2
}

// lan returns the seconds of video sent on all LANs in a cycle, Σ_k (λ_k/Λ) lan_k. That is a whole stream at the proxy
// that opened the cycle, a stream at each other proxy from its first request on, and every patch.
func (c *cycle) lan() float64 {
	if c.curve != nil {
		return c.heard.lans + c.total*c.curvedPatches(0)
	}
	sum := c.length + c.total*c.threshold*c.threshold/2
	for g, class := range c.classes {
		sum += class.count * (1 - class.share) * c.lanSent(g, c.length)
	}
	return sum
}

// joins returns how many times per second a proxy joins the video's group. Unlike the paper's M(g), it counts the
// certain join of the proxy that opens the cycle.
func (c *cycle) joins() float64 {
	sum := 1.0
	for _, class := range c.classes {
		sum += class.count * (1 - class.share) * -math.Expm1(-class.rate*c.threshold)
	}
	return sum / c.duration()
}

// placement is a video's demand together with its prefix at each class, which leaves only the threshold to choose.
type placement struct {
	cycle    *cycle
	prefixes []float64
	openers  []opener
}

// opener is a prefix length, and the probability that a proxy with that prefix opens a cycle.
type opener struct{ prefix, chance float64 }

func (d *demand) placement(prefixes []float64) *placement {
	h := &placement{cycle: d.newCycle(), prefixes: prefixes}
	for k, class := range d.classes {
		i := slices.IndexFunc(h.openers, func(o opener) bool { return o.prefix == prefixes[k] })
		if i < 0 {
			i = len(h.openers)
			h.openers = append(h.openers, opener{prefix: prefixes[k]})
		}
		h.openers[i].chance += class.count * class.share
	}
	return h
}

// cost returns the video's cost at the given threshold, by the formula at the top of this file.
func (h *placement) cost(threshold float64) float64 {
	c := h.cycle
	c.setThreshold(threshold)
	sum := c.LANCost * c.lan()
	for k, class := range c.classes {
		prefix := h.prefixes[k]
		sum += class.count * (class.share*c.suffix(k, prefix) + h.gap(k) + c.patches(k, prefix))
	}
	return sum / c.duration()
}

// gap returns the mean seconds per cycle that proxy g fetches because the cycle's suffix starts after g's own prefix
// ends: Σ_k (λ_k/Λ) gap_gk.
func (h *placement) gap(g int) float64 {
	sum, chance := 0.0, 0.0
	for _, o := range h.openers {
		if o.prefix > h.prefixes[g] {
			sum += o.chance * h.cycle.lanSent(g, o.prefix)
			chance += o.chance
		}
	}
	if chance == 0 {
		return 0
	}
	return sum - chance*h.cycle.lanSent(g, h.prefixes[g])
}
