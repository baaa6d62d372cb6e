package control

import "patchcast/internal/video"

// Known summarises one video over the proxies that are reporting: its total requests per minute, and its mean planned
// and held prefix in bytes.
type Known struct{ PerMinute, Planned, Held float64 }

// Overview returns the demand and prefixes of each video.
func (l *Loop) Overview() map[video.Version]Known {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.newEstimator()
	overview := make(map[video.Version]Known, len(l.table.videos))
	for i, m := range l.table.videos {
		known := Known{PerMinute: 60 * e.pooled(i)}
		for _, s := range e.sites {
			planned := s.plan
			if s.tag != "" {
				planned = s.pinned
			}
			known.Planned += float64(planned[i]) / float64(len(e.sites))
			known.Held += float64(s.held[i]) / float64(len(e.sites))
		}
		overview[m.Version] = known
	}
	return overview
}
