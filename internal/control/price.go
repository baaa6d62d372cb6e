package control

import (
	"math"

	"patchcast/allocation"
)

// MulticastPrice returns what one multicast to some proxies costs under a model, in unicasts.
func MulticastPrice(model allocation.Model, proxies float64) float64 {
	if model.Scheme == allocation.Baseline || model.Scheme == allocation.Merge {
		return model.MergeReach(proxies)
	}
	return math.Pow(proxies, allocation.GroupExponent)
}
