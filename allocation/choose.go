package allocation

import (
	"errors"
	"fmt"
	"slices"
)

// Solver names an algorithm that Solve can use.
type Solver string

// The solvers.
const (
	// Auto chooses the first of the other solvers that applies to the problem and needs only a second or two.
	Auto Solver = "auto"
	// PerProxy solves each proxy independently, which is enough under the Unicast scheme.
	PerProxy Solver = "per-proxy"
	// Exact is the paper's dynamic program, with a dimension for each proxy. Its running time is exponential in the
	// number of proxies.
	Exact Solver = "exact"
	// Symmetric is the dynamic program in one dimension, for proxies that are all identical. It gives them identical
	// prefixes, which the paper conjectures to be optimal. docs/internals/model.md argues for the conjecture, but the
	// plan's lower bound does not depend on it.
	Symmetric Solver = "symmetric"
	// Classes is the dynamic program with a dimension for each class of identical proxies. It relies on the same
	// conjecture as Symmetric.
	Classes Solver = "classes"
	// Priced is a heuristic that puts a price on cache space. It handles any number of different proxies.
	Priced Solver = "priced"
)

// ErrTooLarge is returned, before any work is done, if the requested solver would need too much time or memory.
var ErrTooLarge = errors.New("the problem is too large for this solver")

// choose returns the solver to use and the instance to run it on. classOf maps each of p's proxies to its class in the
// instance.
func choose(p Problem, requested Solver) (in *instance, classOf []int, chosen Solver, err error) {
	in, err = newInstance(p)
	if err != nil {
		return nil, nil, "", err
	}
	alone := in.all()
	single := !slices.ContainsFunc(p.Proxies, func(proxy Proxy) bool { return proxy.Count > 1 })
	auto := requested == Auto || requested == ""
	switch {
	case !auto && !slices.Contains([]Solver{PerProxy, Exact, Symmetric, Classes, Priced}, requested):
		return nil, nil, "", fmt.Errorf(
			"no solver %q: choose auto, exact, symmetric, classes, priced or per-proxy",
			string(requested),
		)
	case p.Scheme == Unicast && requested == Exact:
		return in, alone, Exact, checkEffort(Exact, in.effortOfEach(), len(alone))
	case p.Scheme == Unicast && (auto || requested == PerProxy):
		return in, alone, PerProxy, nil
	case p.Scheme == Unicast || requested == PerProxy:
		return nil, nil, "", errors.New(
			"the per-proxy solver is for the unicast scheme, and the others but exact are not",
		)
	case requested == Exact && !single:
		return nil, nil, "", errors.New(
			"the exact solver may treat like proxies differently, so each must be listed alone: see Problem.Apart",
		)
	case requested == Exact || auto && single && in.effortOfAll().within(p.autoEffort()):
		return in, alone, Exact, checkEffort(Exact, in.effortOfAll(), len(alone))
	}

	merged, classOf := groupIdentical(p)
	classes, err := newInstance(merged)
	if err != nil {
		return nil, nil, "", err
	}
	chosen = Classes
	if len(merged.Proxies) == 1 && requested != Classes {
		chosen = Symmetric
	}
	switch {
	case requested == Symmetric && chosen != Symmetric:
		return nil, nil, "", errors.New("the symmetric solver needs proxies that are all alike")
	case requested != Priced && (!auto || classes.effortOfAll().within(p.autoEffort())):
		return classes, classOf, chosen, checkEffort(chosen, classes.effortOfAll(), len(merged.Proxies))
	default:
		return classes, classOf, Priced, nil
	}
}

func checkEffort(solver Solver, needs effort, dimensions int) error {
	if needs.within(maxEffort) {
		return nil
	}
	return fmt.Errorf(
		"%w: with %d caches, %s would take over %.1e steps and %.1e bytes, "+
			"and may take %.0e and %.0e; choose a longer grain, or the auto solver",
		ErrTooLarge,
		dimensions,
		solver,
		min(needs.steps, 1e99),
		min(needs.bytes, 1e99),
		maxEffort.steps,
		maxEffort.bytes,
	)
}

// groupIdentical combines proxies with the same cache size and the same demand into one class. classOf maps each of p's
// proxies to its class.
func groupIdentical(p Problem) (merged Problem, classOf []int) {
	merged = p
	merged.Proxies = nil
	for _, proxy := range p.Proxies {
		k := slices.IndexFunc(merged.Proxies, func(c Proxy) bool {
			return c.CacheBytes == proxy.CacheBytes && slices.Equal(c.RequestsPerMinute, proxy.RequestsPerMinute)
		})
		if k < 0 {
			k = len(merged.Proxies)
			merged.Proxies = append(merged.Proxies, Proxy{
				CacheBytes:        proxy.CacheBytes,
				RequestsPerMinute: proxy.RequestsPerMinute,
			})
		}
		merged.Proxies[k].Count += max(1, proxy.Count)
		classOf = append(classOf, k)
	}
	return merged, classOf
}
