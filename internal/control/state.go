package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// savedHeader is the first JSON line of the state that Save writes. Each further line is a savedSite, so that a large
// state never has to be copied in memory as a whole.
type savedHeader struct {
	Plan   int          `json:"plan"`
	Videos []savedVideo `json:"videos"`
}

// savedVideo identifies the video at the same index in the lists of each savedSite.
type savedVideo struct {
	ID      string        `json:"id"`
	Version video.Version `json:"version"`
	Marks   marks         `json:"marks,omitzero"`
}

type savedSite struct {
	Name     string        `json:"name"`
	Seen     time.Time     `json:"seen"`
	Capacity units.Bytes   `json:"capacity_bytes"`
	Seconds  float64       `json:"seconds"`
	Requests []float32     `json:"requests"`
	Variance []float32     `json:"variance"` // not used, but version 1 of the format requires it
	Prefixes []units.Bytes `json:"prefix_bytes"`
}

// Save writes the plan and the long memory of demand to w.
func (l *Loop) Save(w io.Writer) error {
	l.tableMu.Lock()
	defer l.tableMu.Unlock()
	l.mu.Lock()
	first := savedHeader{Plan: l.number}
	sites := maps.Clone(l.sites)
	for i, m := range l.table.videos {
		first.Videos = append(first.Videos, savedVideo{m.ID, m.Version, l.curves[i]})
	}
	l.mu.Unlock()

	lines := json.NewEncoder(w)
	if err := lines.Encode(first); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(sites)) {
		if err := lines.Encode(l.saveSite(name, sites[name])); err != nil {
			return err
		}
	}
	return nil
}

func (l *Loop) saveSite(name string, s *site) savedSite {
	l.mu.Lock()
	defer l.mu.Unlock()
	counts := slices.Clone(s.demand.counts)
	return savedSite{name, s.seen, s.capacity, s.demand.seconds, counts, counts, s.plan}
}

// Restore returns a Loop with the state that Save wrote. The loop resumes from that state at the first SetCatalog.
func Restore(config Config, r io.Reader) (*Loop, error) {
	lines := json.NewDecoder(r)
	var first savedHeader
	if err := lines.Decode(&first); err != nil {
		return nil, fmt.Errorf("the list of videos: %w", err)
	}
	l := New(config)
	var videos []video.Manifest
	for _, v := range first.Videos {
		if !v.Marks.isValid() {
			return nil, fmt.Errorf("the record of the video %q makes no sense", v.ID)
		}
		videos, l.curves = append(videos, departed(v.ID, v.Version)), append(l.curves, v.Marks)
	}
	l.table, l.usual = newVideoTable(videos), l.usualMarks()
	for j := range l.recent {
		l.recent[j] = newTally(len(videos))
	}
	l.number = max(0, first.Plan)
	l.measured = first.Plan > 0
	for {
		var saved savedSite
		switch err := lines.Decode(&saved); {
		case errors.Is(err, io.EOF):
			return l, nil
		case err != nil:
			return nil, fmt.Errorf("the record of a proxy: %w", err)
		case !saved.valid(len(videos)):
			return nil, fmt.Errorf("the record of the proxy %q makes no sense", saved.Name)
		}
		s := l.newSite(saved.Name)
		s.seen = saved.Seen
		s.capacity = saved.Capacity
		s.plan = saved.Prefixes
		s.demand = tally{counts: saved.Requests, seconds: saved.Seconds}
		s.demand.sum()
		l.sites[saved.Name] = s
	}
}

func (k savedSite) valid(videos int) bool {
	invalid := func(n float32) bool { return n < 0 || k.Seconds < 0 }
	return len(k.Requests) == videos && len(k.Variance) == videos && len(k.Prefixes) == videos && k.Capacity >= 0 &&
		!slices.ContainsFunc(k.Requests, invalid) && !slices.ContainsFunc(k.Variance, invalid)
}
