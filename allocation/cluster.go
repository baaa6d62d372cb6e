package allocation

import (
	"cmp"
	"math"
	"slices"
)

// clustering is a problem in which similar proxies stand as one class, with their mean cache and mean demand.
type clustering struct {
	Problem
	classOf []int // by proxy of the whole problem
}

// isTooLarge reports whether the proxies are to be clustered.
func (p Problem) isTooLarge() bool {
	return p.MostPairs > 0 && len(p.Proxies) > 1 && len(p.Proxies)*len(p.Videos) > p.MostPairs
}

// clustered halves the cluster whose proxies differ most, until there are as many as may be.
func (p Problem) clustered() clustering {
	traits := p.traits()
	all := make([]int, len(p.Proxies))
	for k := range all {
		all[k] = k
	}
	clusters := []cluster{newCluster(traits, all)}
	for len(clusters) < p.MostPairs/len(p.Videos) {
		slices.SortStableFunc(clusters, func(a, b cluster) int { return cmp.Compare(b.spread, a.spread) })
		one, other := clusters[0].halves(traits)
		if len(one.proxies) == 0 || len(other.proxies) == 0 {
			break // they are all alike
		}
		clusters[0] = one
		clusters = append(clusters, other)
	}

	library := p.LibraryBytes()
	c := clustering{Problem: p, classOf: make([]int, len(p.Proxies))}
	c.Proxies, c.MostPairs, c.Grain = nil, 0, p.grain()
	for class, cluster := range clusters {
		mean := Proxy{RequestsPerMinute: make([]float64, len(p.Videos))}
		for _, k := range cluster.proxies {
			c.classOf[k] = class
			mean.Count += max(1, p.Proxies[k].Count)
		}
		for _, k := range cluster.proxies {
			share := float64(max(1, p.Proxies[k].Count)) / float64(mean.Count)
			mean.CacheBytes += share * min(p.Proxies[k].CacheBytes, library)
			for i, rate := range p.Proxies[k].RequestsPerMinute {
				mean.RequestsPerMinute[i] = min(maxRequests, mean.RequestsPerMinute[i]+share*rate)
			}
		}
		c.Proxies = append(c.Proxies, mean)
	}
	return c
}

// traits describes each proxy by a point, so that proxies which should hold much the same are near. The first two
// dimensions are its cache and its demand, and the rest its taste for the most wanted videos.
func (p Problem) traits() [][]float64 {
	const tasted = 64
	totals, popular := make([]float64, len(p.Videos)), make([]int, len(p.Videos))
	for i := range p.Videos {
		popular[i] = i
		for _, proxy := range p.Proxies {
			totals[i] += proxy.RequestsPerMinute[i]
		}
	}
	slices.SortStableFunc(popular, func(a, b int) int { return cmp.Compare(totals[b], totals[a]) })
	popular = popular[:min(tasted, len(popular))]

	// A cache or a demand of nothing is only so far from a small one.
	library, meanDemand := p.LibraryBytes(), sum(totals)/float64(len(p.Proxies))+negligible
	traits := make([][]float64, len(p.Proxies))
	for k, proxy := range p.Proxies {
		demand := sum(proxy.RequestsPerMinute)
		// The cache counts double, since it decides how much is held, and demand only which.
		traits[k] = []float64{2 * math.Log(min(1, proxy.CacheBytes/library)+1e-3), math.Log(demand/meanDemand + 1e-2)}
		for _, i := range popular {
			traits[k] = append(traits[k], 2*math.Sqrt(proxy.RequestsPerMinute[i]/(demand+negligible)))
		}
	}
	return traits
}

type cluster struct {
	proxies []int
	centre  []float64
	spread  float64 // the sum of the squares of the distances from that
}

func newCluster(traits [][]float64, proxies []int) cluster {
	c := cluster{proxies: proxies, centre: make([]float64, len(traits[0]))}
	for _, k := range proxies {
		for d, value := range traits[k] {
			c.centre[d] += value / float64(len(proxies))
		}
	}
	for _, k := range proxies {
		c.spread += squaredDistance(traits[k], c.centre)
	}
	return c
}

// halves is Lloyd's algorithm for two means, begun at the centre and at the proxy that is furthest from it.
func (c cluster) halves(traits [][]float64) (one, other cluster) {
	const rounds = 10
	furthest := slices.MaxFunc(c.proxies, func(a, b int) int {
		return cmp.Compare(squaredDistance(traits[a], c.centre), squaredDistance(traits[b], c.centre))
	})
	one, other = c, cluster{centre: traits[furthest]}
	for range rounds {
		var nearOne, nearOther []int
		for _, k := range c.proxies {
			if squaredDistance(traits[k], one.centre) <= squaredDistance(traits[k], other.centre) {
				nearOne = append(nearOne, k)
			} else {
				nearOther = append(nearOther, k)
			}
		}
		one, other = newCluster(traits, nearOne), newCluster(traits, nearOther)
		if len(nearOne) == 0 || len(nearOther) == 0 {
			break
		}
	}
	return one, other
}

func squaredDistance(a, b []float64) (sum float64) {
	for d := range a {
		sum += (a[d] - b[d]) * (a[d] - b[d])
	}
	return sum
}
