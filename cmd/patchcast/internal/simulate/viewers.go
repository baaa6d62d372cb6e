package simulate

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"patchcast/allocation"
	"patchcast/cmd/patchcast/internal/simulate/stepwise"
	"patchcast/internal/habits"
	"patchcast/internal/schedule"
	"patchcast/internal/video/units"
)

// Viewers describes a run that follows viewers one by one. That is needed as soon as caches change, or viewers do not
// all watch from start to end.
type Viewers struct {
	Problem allocation.Problem
	Policy  stepwise.Policy
	Plan    allocation.Plan // for the policy stepwise.Plan
	Rules   Rules
	Habits  habits.Kind
	Seed    uint64
}

const (
	// A run lasts a week by default, unless that would have more than defaultViewers.
	defaultViewers = 300_000
	// maxViewers is the size of the largest run allowed, which takes about a quarter of an hour.
	maxViewers = 50e6
)

// Poisson simulates Poisson requests at the problem's rates. If duration is zero, it chooses one.
func (v Viewers) Poisson(ctx context.Context, duration time.Duration) (Result, error) {
	v.separateProxies()
	var cumulative []float64 // the running total of requests per second, by proxy and then by video
	perSecond := 0.0
	for _, proxy := range v.Problem.Proxies {
		for _, rate := range proxy.RequestsPerMinute {
			perSecond += rate / 60
			cumulative = append(cumulative, perSecond)
		}
	}
	if duration == 0 {
		duration = max(time.Minute, min(units.Seconds(defaultViewers/perSecond).Round(time.Minute), 7*24*time.Hour))
	}
	if requests := perSecond * duration.Seconds(); requests > maxViewers {
		return Result{}, fmt.Errorf(
			"that is %.1e viewers, and the most is %.0e: give a shorter --duration, or less demand",
			requests, maxViewers)
	}
	return v.run(ctx, duration.Seconds(), func(yield func(Request) bool) {
		random, videos := rand.New(rand.NewPCG(v.Seed, 0)), len(v.Problem.Videos)
		for at := random.ExpFloat64() / perSecond; at < duration.Seconds(); at += random.ExpFloat64() / perSecond {
			pick := random.Float64() * perSecond
			pair := sort.Search(len(cumulative)-1, func(n int) bool { return cumulative[n] > pick })
			if !yield(Request{Seconds: at, Video: pair % videos, Proxy: pair / videos}) {
				return
			}
		}
	})
}

// Log simulates logged requests, as the function [Log] does.
func (v Viewers) Log(ctx context.Context, requests []Request, seconds float64) (Result, error) {
	return v.run(ctx, seconds, slices.Values(requests))
}

// separateProxies lists each proxy individually, in the problem and in the plan.
func (v *Viewers) separateProxies() {
	v.Plan.Videos = slices.Clone(v.Plan.Videos)
	for i, planned := range v.Plan.Videos {
		each := &v.Plan.Videos[i]
		each.PrefixSeconds, each.ThresholdSeconds = nil, nil
		for k, class := range v.Problem.Proxies {
			for range max(1, class.Count) {
				each.PrefixSeconds = append(each.PrefixSeconds, planned.PrefixSeconds[k])
				each.ThresholdSeconds = append(each.ThresholdSeconds, planned.ThresholdSeconds[k])
			}
		}
	}
	v.Problem = v.Problem.Apart()
}

func (v Viewers) run(ctx context.Context, seconds float64, requests iter.Seq[Request]) (Result, error) {
	config := stepwise.Config{Problem: v.Problem, Policy: v.Policy, Plan: v.Plan, Seconds: seconds}
	if v.Rules.Reserve {
		config.Reserve = schedule.MaxInHand.Seconds()
	}
	sent, err := stepwise.Run(ctx, config, v.arrivals(requests))

	result, stream := Result{Seconds: seconds}, v.Problem.MeanBitsPerSecond()/8*seconds
	var costs [parts]float64
	for part, t := range sent {
		costs[part] = (t.WAN + v.Problem.LANCost*t.LAN) / (stream / parts)
		result.WAN += t.WAN / stream
		result.LAN += t.LAN / stream
		result.Fill += t.Fill / stream
		result.Traffic.Requests += t.Requests
	}
	result.Cost = result.WAN + v.Problem.LANCost*result.LAN
	_, result.HalfWidth = Interval(costs[:])
	return result, err
}

// arrivals draws what the viewer of each request does.
func (v Viewers) arrivals(requests iter.Seq[Request]) iter.Seq[stepwise.Arrival] {
	return func(yield func(stepwise.Arrival) bool) {
		random := rand.New(rand.NewPCG(v.Seed, 1))
		for r := range requests {
			viewing := r.Part.Viewing(v.Habits, random, v.Problem.Videos[r.Video].Seconds)
			if !yield(stepwise.Arrival{Seconds: r.Seconds, Video: r.Video, Proxy: r.Proxy, Viewing: viewing}) {
				return
			}
		}
	}
}
