package allocation

import (
	"math"
	"slices"
)

// The cost of one video is that of a cycle over its mean length. Proxy k has the request rate λ_k and the prefix v_k,
// and opens the cycle with probability λ_k/Λ:
//
//	       Σ_k (λ_k/Λ) (suffix_k + Σ_{g≠k} gap_gk + ĉp·lan_k)  +  Σ_g patches_g
//	cost = ────────────────────────────────────────────────────────────────────
//	                                    T + 1/Λ
//
// This is the paper's C_i(v), with its E, G and H regrouped by the link that carries them. docs/model.md sets the two
// side by side. Times are in seconds.

// class is some like proxies.
type class struct {
	count float64
	rate  float64 // λ_k, at each
	share float64 // λ_k/Λ, for each
}

// demand is a video and its requests: all that its cost depends on, but for the prefixes and the threshold.
type demand struct {
	Model
	length  float64 // L
	classes []class
	total   float64 // Λ
	group   *groupCost
}

func newDemand(m Model, length float64, classes []class) *demand {
	d := &demand{Model: m, length: length, classes: classes}
	proxies := 0.0
	for k, c := range classes {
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
	switch m.Scheme {
	case Baseline:
		d.group = &groupCost{fixed: max(1, m.Beta*proxies)}
	case Dynamic:
		d.group = chuangSirbu(d)
	}
	return d
}

// negligible is a request in thirty thousand years. Below it, 1/Λ would swamp the arithmetic.
const negligible = 1e-12

// cycle is a demand and a threshold.
type cycle struct {
	*demand
	threshold float64   // T
	joined    []float64 // the chance that a proxy has had a request by T
	beyond    []float64 // the cost of a second of the suffix from T on, by who opened the cycle
	atEnd     []float64 // multicast(k, T)
	asked     []float64 // wanted(k, T)
}

func (d *demand) newCycle() *cycle {
	n := len(d.classes)
	all := make([]float64, 4*n)
	return &cycle{demand: d, joined: all[:n], beyond: all[n : 2*n], atEnd: all[2*n : 3*n], asked: all[3*n:]}
}

func (c *cycle) setThreshold(t float64) {
	c.threshold = t
	c.group.at(t, c.beyond, c.atEnd)
	for k, class := range c.classes {
		c.joined[k] = -math.Expm1(-class.rate * t)
		c.asked[k] = 0
		if class.rate > 0 {
			c.asked[k] = t - c.joined[k]/class.rate
		}
	}
}

// duration is the mean time from one cycle to the next.
func (c *cycle) duration() float64 { return c.threshold + 1/c.total }

// multicast is the cost of multicasting the first y seconds in a cycle that proxy k opened. Second y goes to the
// proxies that have had a request by y, and by T.
func (c *cycle) multicast(k int, y float64) float64 {
	if y >= c.threshold {
		return c.atEnd[k] + (y-c.threshold)*c.beyond[k]
	}
	return c.group.upTo(k, y)
}

// suffix is the paper's D: βK(L − v_k), or under Dynamic ∫ E[(1 + M(min(y, T)))^0.8] dy from v_k to L.
func (c *cycle) suffix(k int, prefix float64) float64 {
	return c.multicast(k, c.length) - c.multicast(k, prefix)
}

// wanted is how much of the first y seconds the LAN stream of proxy g sends, if g did not open the cycle:
// ∫ (1 − e^(−λ_g min(x, T))) dx from 0 to y. The gap that g fetches after opener k is wanted(v_k) − wanted(v_g).
func (c *cycle) wanted(g int, y float64) float64 {
	rate := c.classes[g].rate
	if y >= c.threshold || rate == 0 {
		return c.asked[g] + (y-c.threshold)*c.joined[g]
	}
	return y + math.Expm1(-rate*y)/rate
}

// patches is what the patches at proxy g need from the origin: λ_g ((T − v_g)⁺)² / 2.
func (c *cycle) patches(g int, prefix float64) float64 {
	past := max(0, c.threshold-prefix)
	return c.classes[g].rate * past * past / 2
}

// lan is Σ_k (λ_k/Λ) lan_k: the opener's whole stream, a stream from its first request on at each other proxy, and
// every patch.
func (c *cycle) lan() float64 {
	sum := c.length + c.total*c.threshold*c.threshold/2
	for g, class := range c.classes {
		sum += class.count * (1 - class.share) * c.wanted(g, c.length)
	}
	return sum
}

// joins returns joins per second. The paper's M(g) leaves out that the opener joins for certain.
func (c *cycle) joins() float64 {
	sum := 1.0
	for g, class := range c.classes {
		sum += class.count * (1 - class.share) * c.joined[g]
	}
	return sum / c.duration()
}

// holding is a demand and the prefixes.
type holding struct {
	cycle    *cycle
	prefixes []float64
	openers  []opener
}

// opener is the chance that a cycle is opened with a certain prefix.
type opener struct{ prefix, chance float64 }

func (d *demand) holding(prefixes []float64) *holding {
	h := &holding{cycle: d.newCycle(), prefixes: prefixes}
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

// cost is the formula at the top of this file.
func (h *holding) cost(threshold float64) float64 {
	c := h.cycle
	c.setThreshold(threshold)
	sum := c.LANCost * c.lan()
	for k, class := range c.classes {
		prefix := h.prefixes[k]
		sum += class.count * (class.share*c.suffix(k, prefix) + h.gap(k) + c.patches(k, prefix))
	}
	return sum / c.duration()
}

// gap is Σ_k (λ_k/Λ) gap_gk.
func (h *holding) gap(g int) float64 {
	sum, chance := 0.0, 0.0
	for _, o := range h.openers {
		if o.prefix > h.prefixes[g] {
			sum += o.chance * h.cycle.wanted(g, o.prefix)
			chance += o.chance
		}
	}
	if chance == 0 {
		return 0
	}
	return sum - chance*h.cycle.wanted(g, h.prefixes[g])
}
