package allocation

import (
	"cmp"
	"context"
	"slices"
)

// mergeBid returns the least cost and rent of a video under Merge, if each proxy could hold any part of it and no LAN
// relayed more than it needs. Each piece of the video is costed at a point within it. Along the video a second is
// sent less often and reaches further, so with the point at the end, and the reach from the start, the value is a lower
// bound.
func (it *item) mergeBid(prices []float64, width, point float64) bid {
	b := bid{grains: make([]int, len(prices))}
	held := make([]float64, len(prices))
	if it.total == 0 {
		return b
	}
	rent := func(k int) float64 { return prices[k] / it.grain / it.weight } // for a second
	// The multicast's cost is concave in the rate that it serves. So the best set of holders is the first few in the
	// order of rent for each request.
	order := make([]int, len(prices))
	for k := range order {
		order[k] = k
	}
	slices.SortFunc(order, func(k, g int) int {
		return cmp.Compare(rent(k)/(it.classes[k].rate+negligible), rent(g)/(it.classes[g].rate+negligible))
	})
	for from := 0.0; from < it.length; {
		length := min(width*(from+1/it.total), it.length-from)
		x, rate := from+point*length, it.total
		reach := it.reachAt(from + (1-point)*length)
		var lan, unicast, rents float64
		multicast := reach * every(x, rate)
		holders := 0
		for n, k := range order {
			c := it.classes[k]
			lan += c.count * every(x, c.rate)
			unicast += c.count * min(rent(k), every(x, c.rate))
			rents += c.count * rent(k)
			rate = max(0, rate-c.count*c.rate)
			if cost := rents + reach*every(x, rate); cost < multicast {
				multicast, holders = cost, n+1
			}
		}
		for n, k := range order {
			if multicast < unicast && n < holders || multicast >= unicast && rent(k) < every(x, it.classes[k].rate) {
				held[k] += length
			}
		}
		b.value += it.weight * length * (min(unicast, multicast) + it.LANCost*lan)
		from += length
		if it.length-from < 1e-9 {
			break
		}
	}
	for k, seconds := range held {
		b.grains[k] = min(it.grains, int(seconds/it.grain+0.5))
	}
	return b
}

// descendMerge makes an allocation fit and improves it, one cache at a time. It goes by the WAN alone.
func (in *instance) descendMerge(ctx context.Context, start grains) (grains, float64, error) {
	const sweeps = 3
	type lacking struct{ unicast, rate, reach float64 }
	m := start.clone()
	tallies := make([][]lacking, len(in.items))
	curves := make([][]float64, len(in.items))
	middle := func(it *item, j int) float64 { return (it.seconds(j) + it.seconds(j+1)) / 2 }
	count := func(i, k int, sign float64) {
		it, c := &in.items[i], in.items[i].classes[k]
		for j := m[i][k]; j < it.grains; j++ {
			tallies[i][j].unicast += sign * c.count * every(middle(it, j), c.rate)
			tallies[i][j].rate += sign * c.count * c.rate
		}
	}
	for i, it := range in.items {
		tallies[i] = make([]lacking, it.grains)
		for j := range tallies[i] {
			tallies[i][j].reach = it.reachAt(middle(&it, j))
		}
		curves[i] = make([]float64, it.grains+1)
		for k := range in.counts {
			count(i, k, +1)
		}
	}
	for n := range sweeps * len(in.counts) {
		k := n % len(in.counts)
		err := in.problem.inParallel(ctx, len(in.items), func(i int) {
			it, c := &in.items[i], in.items[i].classes[k]
			count(i, k, -1)
			for j, others := range tallies[i] {
				curves[i][j+1] = curves[i][j]
				if c.rate > 0 {
					x := middle(it, j)
					with := min(
						others.unicast+c.count*every(x, c.rate),
						others.reach*every(x, others.rate+c.count*c.rate),
					)
					without := min(others.unicast, others.reach*every(x, max(0, others.rate)))
					curves[i][j+1] -= it.weight * (it.seconds(j+1) - it.seconds(j)) * (with - without)
				}
			}
		})
		if err != nil {
			return nil, 0, err
		}
		lengths, _ := fillGreedily(curves, in.capacity[k])
		for i, length := range lengths {
			m[i][k] = length
			count(i, k, +1)
		}
	}
	costs := make([]float64, len(in.items))
	err := in.problem.inParallel(ctx, len(in.items), func(i int) { costs[i] = in.items[i].leastCost(m[i]) })
	return m, sum(costs), err
}
