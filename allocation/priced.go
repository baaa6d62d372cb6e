package allocation

import (
	"context"
	"math"
)

// budget says how hard to try. A small problem gets more of everything.
type budget struct {
	rounds    int     // of the market
	starts    int     // how many of the last rounds' bids are improved into an allocation
	tolerance float64 // of the lower bound
}

func (in *instance) budget() budget {
	size := 0.0
	for _, it := range in.items {
		size += float64((it.grains + 20) * (len(in.counts) + 2))
	}
	return budget{
		rounds:    int(max(28, min(4e7/size, 120))),
		starts:    int(max(1, min(2e6/size, 120))),
		tolerance: max(0.001, min(math.Sqrt(size)/1.2e5, 0.03)),
	}
}

// solvePriced solves any number of unlike proxies. The market settles the large questions, such as which videos to
// hold whole and whether caches should move together. Descent then makes its bids fit, and polish does what is left.
func (in *instance) solvePriced(ctx context.Context) (best grains, bound float64, err error) {
	budget := in.budget()
	market := newMarket(in)
	if len(in.items) >= manyVideos {
		if err := market.rehearse(ctx, budget.rounds); err != nil {
			return nil, 0, err
		}
		budget.rounds /= 3
	}
	least := math.Inf(1)
	for round := range budget.rounds {
		if err := market.trade(ctx); err != nil {
			return nil, 0, err
		}
		if round < budget.rounds-budget.starts {
			continue
		}
		m, cost, err := in.descend(ctx, market)
		if err != nil {
			return nil, 0, err
		}
		if cost < least {
			best, least = m, cost
		}
	}
	best, err = in.polish(ctx, best)
	if err != nil || !in.withBound {
		return best, 0, err
	}
	bound, err = in.lowerBound(ctx, market.best, budget.tolerance)
	return best, bound, err
}

// prove returns a lower bound for a plan that another solver made.
func (in *instance) prove(ctx context.Context) (float64, error) {
	budget, market := in.budget(), newMarket(in)
	for range budget.rounds {
		if err := market.trade(ctx); err != nil {
			return 0, err
		}
	}
	return in.lowerBound(ctx, market.best, budget.tolerance)
}

func (in *instance) descend(ctx context.Context, m *market) (grains, float64, error) {
	if in.problem.Scheme == Merge {
		return in.descendMerge(ctx, m.wanted())
	}
	const maxSweeps, enough = 8, 2e-4
	thresholds := make([]float64, len(m.bids))
	for i, b := range m.bids {
		thresholds[i] = b.threshold
	}
	d := newDescent(in, m.wanted(), thresholds)
	cost := math.Inf(1)
	for range maxSweeps {
		before := cost
		var err error
		cost, err = d.sweep(ctx)
		if err != nil {
			return nil, 0, err
		}
		if before-cost <= enough*cost {
			break
		}
	}
	return d.grains, cost, nil
}

// polish runs the dynamic program on one cache at a time and then on two, for as long as that is quick and gains
// something. It matters when caches hold few grains, so that one grain is a large step.
func (in *instance) polish(ctx context.Context, m grains) (grains, error) {
	var moves [][]int
	for k := range in.counts {
		moves = append(moves, []int{k})
	}
	for k := range min(len(in.counts), 30) {
		for g := range k {
			moves = append(moves, []int{g, k})
		}
	}
	left := effort{steps: quick.steps / 4, bytes: quick.bytes}
	cost := math.Inf(1)
	for n, idle := 0, 0; idle < len(moves); n, idle = n+1, idle+1 {
		free := moves[n%len(moves)]
		needs := in.effortOf(free, in.stepsPerCost())
		if !needs.within(left) {
			continue
		}
		left.steps -= needs.steps
		var err error
		m, err = in.reallocate(ctx, m, free, (*item).leastCost)
		if err != nil {
			return nil, err
		}
		after := 0.0
		for i := range in.items {
			after += in.items[i].leastCost(m[i])
		}
		if after < cost*(1-1e-9) {
			cost, idle = after, 0
		}
	}
	return m, nil
}
