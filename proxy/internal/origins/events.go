package origins

import (
	"cmp"
	"math"
	"slices"
	"time"

	"patchcast/internal/video"
)

// stillFed is how long after it last grew an event counts as having an encoder.
const stillFed = 5 * time.Second

// event is a live event as its origin last described it.
type event struct {
	video.Manifest
	grew time.Time // zero until it has been seen to
}

// noteEvents takes all that an origin has now. The caller holds mu.
func (s *origin) noteEvents(manifests []video.Manifest) {
	var events []event
	for _, m := range manifests {
		if !m.Live || m.Validate() != nil {
			continue
		}
		before, isKnown := s.event(m.Version)
		if isKnown && m.Recorded > before.Recorded {
			before.grew = time.Now()
		}
		events = append(events, event{Manifest: m, grew: before.grew})
	}
	s.events = events
}

func (s *origin) event(v video.Version) (event, bool) {
	if i := slices.IndexFunc(s.events, func(e event) bool { return e.Version == v }); i >= 0 {
		return s.events[i], true
	}
	return event{}, false
}

func (s *origin) hasEventUnderWay() bool { return slices.ContainsFunc(s.events, event.IsUnderWay) }

// claim orders events that have one id, as after an encoder has moved to another origin. The least has the id: one that
// is fed, or else was fed last.
func (e event) claim(now time.Time) time.Duration {
	const never = math.MaxInt64
	if !e.IsUnderWay() {
		return never
	}
	return max(stillFed, min(now.Sub(e.grew), never-1))
}

// Events returns the live events of all the origins. Those of one that is away stay known though absent, so that their
// viewers can go on when it is back.
func (o *Origins) Events() (manifests []video.Manifest) {
	o.mu.Lock()
	defer o.mu.Unlock()
	var all []event
	for _, s := range o.all {
		for _, e := range s.events {
			e.Absent = e.Absent || s != o.inUse && s.isAway()
			all = append(all, e)
		}
	}
	now := time.Now()
	slices.SortStableFunc(all, func(a, b event) int { return cmp.Compare(a.claim(now), b.claim(now)) })
	for _, e := range all {
		manifests = append(manifests, e.Manifest)
	}
	return manifests
}

// withEvent returns the origin that has an event, or else the one in use. The caller holds mu.
func (o *Origins) withEvent(v video.Version) *origin {
	for _, s := range slices.Concat([]*origin{o.inUse}, o.all) {
		if _, ok := s.event(v); ok {
			return s
		}
	}
	return o.inUse
}
