package control

import (
	"cmp"
	"slices"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// fit returns a prefix for each video such that all fit in capacity. Each element of targets has a desired prefix for
// each video. The targets are satisfied in order, and the first that does not fit is scaled down. Any space left over
// raises the shortest prefixes to a common level, so with no targets the cache is split evenly. No prefix exceeds its
// limit, which is the whole video if limits is nil.
func fit(videos []video.Manifest, capacity units.Bytes, limits []units.Bytes, targets ...[]units.Bytes) []units.Bytes {
	plan := make([]units.Bytes, len(videos))
	if limits == nil {
		for _, m := range videos {
			limits = append(limits, m.Size)
		}
	}
	for _, target := range targets {
		more := func(i int) units.Bytes { return max(0, min(target[i], limits[i])-plan[i]) }
		var wanted units.Bytes
		for i := range target {
			wanted += more(i)
		}
		share := min(1, float64(capacity)/float64(max(1, wanted)))
		for i := range target {
			n := videos[i].RoundDown(plan[i] + min(capacity, units.Bytes(share*float64(more(i)))))
			plan[i], capacity = n, capacity-(n-plan[i])
		}
		if share < 1 {
			break
		}
	}
	level(videos, plan, limits, capacity)
	return plan
}

// level distributes free bytes among the shortest prefixes in plan by water-filling. limits has each prefix's maximum.
func level(videos []video.Manifest, plan, limits []units.Bytes, free units.Bytes) {
	at := func(i int, level units.Bytes) units.Bytes {
		return max(plan[i], videos[i].RoundDown(min(level, limits[i])))
	}
	takes := func(level units.Bytes) (n units.Bytes) {
		for i := range plan {
			n += at(i, level) - plan[i]
		}
		return n
	}
	low := units.Bytes(0)
	high := slices.Max(append([]units.Bytes{0}, limits...)) + 1
	for high-low > 1 {
		if middle := (low + high) / 2; takes(middle) <= free {
			low = middle
		} else {
			high = middle
		}
	}
	free -= takes(low)
	order := make([]int, len(plan))
	for i := range plan {
		plan[i], order[i] = at(i, low), i
	}
	// Videos with equal block sizes reach their next block at the same level, and the space left is enough for only
	// some of them.
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(plan[a], plan[b]) })
	for _, i := range order {
		if more := at(i, high) - plan[i]; more <= free {
			plan[i], free = plan[i]+more, free-more
		}
	}
}

// withPins returns a plan in which each pinned video of s is whole. The other prefixes shrink in proportion if they
// must. The caller must hold mu.
func (l *Loop) withPins(s *site, plan []units.Bytes) []units.Bytes {
	if len(s.pins) == 0 {
		return plan
	}
	pinned, limits := make([]units.Bytes, len(plan)), slices.Clone(plan)
	for _, pin := range s.pins {
		if i, isListed := l.table.indexOf[pin.Version]; isListed {
			pinned[i], limits[i] = l.table.videos[i].Size, l.table.videos[i].Size
		}
	}
	return fit(l.table.videos, s.capacity, limits, pinned, plan)
}
