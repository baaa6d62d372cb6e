package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"patchcast/allocation"
	"patchcast/internal/disk/textfile"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// FixedPlan is an allocation that the operator gives in place of the solver's. Its methods accept a nil plan.
type FixedPlan struct {
	every  *time.Duration // the prefix of every video, if the plan is not from a file
	path   string
	scheme allocation.Scheme
	videos map[string]fixedVideo // by ID
}

// fixedVideo is an entry of the JSON that patchcast plan prints. Its maps are by the name of a proxy or of a class.
type fixedVideo struct {
	ID         string             `json:"id"`
	Threshold  *float64           `json:"threshold_seconds"`
	Thresholds map[string]float64 `json:"threshold_seconds_by_proxy"`
	Prefixes   map[string]float64 `json:"prefix_seconds"`
}

const (
	maxPlanFile = 512 << 20
	// anyProxy is the class of the paper's workload, whose proxies have no names.
	anyProxy = "proxy"
)

// EveryPrefix returns the plan that gives every video the same prefix, as far as each cache has room.
func EveryPrefix(prefix time.Duration) *FixedPlan { return &FixedPlan{every: &prefix} }

// ReadPlan reads an allocation, in the JSON that patchcast plan prints.
func ReadPlan(path string) (*FixedPlan, error) {
	text, err := textfile.Read(path, maxPlanFile)
	if err != nil {
		return nil, err
	}
	var file struct {
		Scheme allocation.Scheme `json:"scheme"`
		Videos []json.RawMessage `json:"videos"`
	}
	err = json.Unmarshal([]byte(text), &file)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("%s, line %d: %w", path, textfile.LineAt(text, int(syntax.Offset)), err)
	} else if err != nil || len(file.Videos) == 0 {
		return nil, fmt.Errorf(`%s has no list of "videos": write one with patchcast plan --json`, path)
	}
	p := &FixedPlan{path: path, scheme: file.Scheme, videos: make(map[string]fixedVideo)}
	for n, entry := range file.Videos {
		var v fixedVideo
		err := json.Unmarshal(entry, &v)
		if err == nil {
			err = p.add(v)
		}
		if err != nil {
			return nil, fmt.Errorf("%s, entry %d (%q): %w", path, n+1, v.ID, err)
		}
	}
	return p, nil
}

func (p *FixedPlan) add(v fixedVideo) error {
	v.ID = norm.NFC.String(v.ID)
	_, isRepeated := p.videos[v.ID]
	isNegative := func(seconds map[string]float64) bool {
		return slices.ContainsFunc(slices.Collect(maps.Values(seconds)), func(s float64) bool { return s < 0 })
	}
	switch {
	case v.ID == "" || v.Prefixes == nil:
		return errors.New(`it needs an "id", and "prefix_seconds" by the name of each proxy`)
	case isRepeated:
		return errors.New("that video is listed twice")
	case isNegative(v.Prefixes) || isNegative(v.Thresholds) || v.Threshold != nil && *v.Threshold < 0:
		return errors.New("a prefix or a threshold is negative")
	}
	p.videos[v.ID] = v
	return nil
}

// forProxy returns a proxy's value: that of its own name, of its class (east for east-3), or of all proxies.
func forProxy(values map[string]float64, proxy string) (float64, bool) {
	class := proxy
	if dash := strings.LastIndex(proxy, "-"); dash >= 0 {
		if _, err := strconv.Atoi(proxy[dash+1:]); err == nil {
			class = proxy[:dash]
		}
	}
	for _, name := range []string{proxy, class, anyProxy} {
		if value, ok := values[name]; ok {
			return value, true
		}
	}
	return 0, false
}

// HasThresholds reports whether the plan gives the thresholds of a scheme. Those of another scheme would be arbitrary.
func (p *FixedPlan) HasThresholds(scheme allocation.Scheme) bool {
	if p == nil || p.scheme != "" && p.scheme != scheme {
		return false
	}
	hasThreshold := func(v fixedVideo) bool { return v.Threshold != nil }
	return slices.ContainsFunc(slices.Collect(maps.Values(p.videos)), hasThreshold)
}

// threshold returns the plan's threshold for a cycle that a proxy opens, if it has one.
func (p *FixedPlan) threshold(id, proxy string, scheme allocation.Scheme) (time.Duration, bool) {
	if p == nil || p.scheme != "" && p.scheme != scheme || p.videos[id].Threshold == nil {
		return 0, false
	}
	seconds, ok := forProxy(p.videos[id].Thresholds, proxy)
	if !ok {
		seconds = *p.videos[id].Threshold
	}
	return units.Seconds(seconds), true
}

// CheckLibrary returns an error that names the first entry which is for no video of a library, or is longer than its
// video.
func (p *FixedPlan) CheckLibrary(videos []video.Manifest) error {
	if p == nil {
		return nil
	}
	lengths := make(map[string]float64)
	for _, m := range videos {
		lengths[m.ID] = m.Seconds
	}
	for _, id := range slices.Sorted(maps.Keys(p.videos)) {
		length, ok := lengths[id]
		if !ok {
			return fmt.Errorf("%s has the video %q, which is not in the library", p.path, id)
		}
		for _, proxy := range slices.Sorted(maps.Keys(p.videos[id].Prefixes)) {
			// A plan is made for round lengths, and a file is seldom exactly as long.
			if seconds := p.videos[id].Prefixes[proxy]; seconds > 1.01*length+1 {
				return fmt.Errorf("%s gives %q a prefix of %g s at %q, and that video has only %.4g s",
					p.path, id, seconds, proxy, length)
			}
		}
	}
	return nil
}

// prefixes returns the plan's prefixes for a proxy, indexed like videos. The error says what does not fit that proxy,
// and the prefixes are then cut down to its capacity.
func (p *FixedPlan) prefixes(videos []video.Manifest, proxy string, capacity units.Bytes) ([]units.Bytes, error) {
	wanted := make([]units.Bytes, len(videos))
	var total, overhead units.Bytes
	isNamed, largest := false, 0
	for i, m := range videos {
		if p.every != nil {
			wanted[i] = m.RoundUp(m.Rate.In(*p.every))
			continue
		}
		seconds, ok := forProxy(p.videos[m.ID].Prefixes, proxy)
		wanted[i] = m.RoundUp(units.Bytes(min(1, seconds/m.Seconds) * float64(m.Size)))
		total, isNamed = total+wanted[i], isNamed || ok
		overhead += min(wanted[i], m.BlockSize+videoOverhead)
		if wanted[i] > wanted[largest] {
			largest = i
		}
	}
	switch {
	case p.every != nil:
		return fit(videos, capacity, wanted), nil
	case !isNamed:
		return wanted, fmt.Errorf("%s has no prefixes for the proxy %q", p.path, proxy)
	case total > capacity+capacity/50+overhead:
		return fit(videos, capacity, wanted, wanted), fmt.Errorf(
			"%s gives the proxy %q %v, most of all of %q, and its cache holds %v",
			p.path, proxy, total, videos[largest].ID, capacity)
	default:
		return fit(videos, capacity, wanted, wanted), nil
	}
}

// videoOverhead is about what a cache needs for each video beside its data. A plan is made for a cache's nominal size,
// so it is cut down by that much without complaint.
const videoOverhead = 32 << 10

// Evaluate returns the plan for a problem, with its cost at the best thresholds. It fails unless the plan fits the
// problem.
func (p *FixedPlan) Evaluate(ctx context.Context, problem allocation.Problem) (allocation.Plan, error) {
	videos := Manifests(problem)
	if err := p.CheckLibrary(videos); err != nil {
		return allocation.Plan{}, err
	}
	prefixes := make([][]float64, len(videos))
	for _, proxy := range problem.Proxies {
		if _, err := p.prefixes(videos, proxy.Name, units.Bytes(proxy.CacheBytes)); err != nil {
			return allocation.Plan{}, err
		}
		for i, m := range videos {
			seconds, _ := forProxy(p.videos[m.ID].Prefixes, proxy.Name)
			prefixes[i] = append(prefixes[i], seconds)
		}
	}
	plan, err := allocation.Evaluate(ctx, problem, prefixes)
	for i, v := range plan.Videos {
		for k := range v.ThresholdSeconds {
			if fixed, ok := p.threshold(videos[i].ID, problem.Proxies[k].Name, problem.Scheme); ok {
				v.ThresholdSeconds[k] = min(fixed.Seconds(), videos[i].Seconds)
			}
		}
	}
	return plan, err
}
