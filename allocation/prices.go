package allocation

import (
	"cmp"
	"context"
	"math"
	"slices"
)

// market finds a price for the grains of each cache, at which the videos, each looking after itself, together want
// about what the cache holds.
type market struct {
	*instance
	prices []float64
	steps  []float64 // the last change of each price's logarithm
	bids   []bid
	round  int

	best      []float64 // the prices that promise the highest lower bound
	bestValue float64
}

// bid is what a video wants at the present prices.
type bid struct {
	threshold float64
	grains    []int
	value     float64 // its cost and rent
}

func newMarket(in *instance) *market {
	m := &market{instance: in, bids: make([]bid, len(in.items)), bestValue: math.Inf(-1)}
	m.prices = make([]float64, len(in.counts))
	m.steps = make([]float64, len(in.counts))
	// A first guess: a grain is worth what it would save of plain threshold patching.
	for _, it := range in.items {
		for k, class := range it.classes {
			price := it.weight * it.grain * class.rate / math.Sqrt(1+2*class.rate*it.length)
			m.prices[k] += price / float64(len(in.items))
		}
	}
	return m
}

// trade runs one round: the videos bid, and each price moves up or down by a step that grows while the direction holds
// and shrinks when it turns.
func (m *market) trade(ctx context.Context) error {
	rebid := func(i int) { m.bids[i] = m.items[i].bid(m.prices, m.bids[i].threshold, m.round) }
	if err := m.problem.inParallel(ctx, len(m.items), rebid); err != nil {
		return err
	}
	m.round++
	value := -m.rentOfCaches(m.prices)
	for _, b := range m.bids {
		value += b.value
	}
	// Early bids may have missed their best threshold, which flatters the value, so an old best fades.
	m.bestValue -= 0.002 * math.Abs(m.bestValue)
	if value > m.bestValue {
		m.best = slices.Clone(m.prices)
		m.bestValue = value
	}

	wanted := m.wanted()
	for k := range m.prices {
		excess := float64(wanted.used(k) - m.capacity[k])
		if excess == 0 && m.capacity[k] > 0 {
			excess = -1 // a cache that holds all it is asked to may be free
		}
		size := math.Abs(m.steps[k])
		switch {
		case excess == 0:
			continue
		case size == 0:
			size = 0.5
		case excess*m.steps[k] > 0:
			size = min(1.5, size*1.3)
		default:
			size = max(0.002, size*0.6)
		}
		m.steps[k] = math.Copysign(size, excess)
		m.prices[k] *= math.Exp(m.steps[k])
	}
	return nil
}

// manyVideos is how many it takes for a tenth of them to stand for all.
const manyVideos = 2000

// rehearse finds prices near the right ones, by some rounds among every tenth video in order of demand.
func (m *market) rehearse(ctx context.Context, rounds int) error {
	const every, firstStep = 10, 0.1
	byDemand := slices.Clone(m.items)
	slices.SortStableFunc(byDemand, func(a, b item) int { return cmp.Compare(a.total, b.total) })
	sample := &instance{problem: m.problem, counts: m.counts}
	var all, sampled float64
	for i, it := range byDemand {
		all += float64(it.grains)
		if i%every == every/2 {
			sample.items = append(sample.items, it)
			sampled += float64(it.grains)
		}
	}
	for _, capacity := range m.capacity {
		sample.capacity = append(sample.capacity, int(float64(capacity)*sampled/all))
	}
	rehearsal := newMarket(sample)
	for range rounds {
		if err := rehearsal.trade(ctx); err != nil {
			return err
		}
	}
	m.prices = rehearsal.prices
	m.steps = slices.Repeat([]float64{firstStep}, len(m.steps))
	return nil
}

func (m *market) wanted() grains {
	wanted := make(grains, len(m.bids))
	for i, b := range m.bids {
		wanted[i] = b.grains
	}
	return wanted
}

// bid tries thresholds near the last one, and a few elsewhere that change from round to round.
func (it *item) bid(prices []float64, last float64, round int) bid {
	if it.Scheme == Merge {
		return it.mergeBid(prices, 0.05, 0.5)
	}
	best := bid{grains: make([]int, len(prices))}
	if it.total == 0 {
		return best
	}
	end, u := it.scaled(it.length), it.scaled(last)
	near := 0.3 / float64(1+round%3*2)
	_, spread := math.Modf(float64(round) * math.Phi)
	tries := []float64{u, max(0, u-near), min(end, u+near), end * math.Sqrt(spread)}
	if round%10 == 0 {
		for n := range 8 {
			tries = append(tries, end*float64(n+1)/8)
		}
	}

	best.value = math.Inf(1)
	s := newSlice(it)
	grains := make([]int, len(prices))
	for _, u := range tries {
		threshold := it.unscaled(u)
		scale := (threshold + 1/it.total) / it.weight
		cost, holders := s.start(threshold), s.order
		clear(grains)
		// Each slice goes to the best of those who hold the one before.
		for len(holders) > 0 && s.next(prices, scale) {
			if slices.ContainsFunc(holders, func(k int) bool { return s.own[k] >= 0 }) {
				s.rank(holders, s.own)
			}
			change, size := s.chain(holders)
			cost, holders = cost+change, holders[:size]
			for _, k := range holders {
				grains[k] = s.to
			}
		}
		if cost/scale < best.value {
			best.threshold, best.value = threshold, cost/scale
			copy(best.grains, grains)
		}
	}
	return best
}
