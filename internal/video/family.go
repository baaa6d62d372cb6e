package video

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"patchcast/internal/video/units"
)

// One id can stand for several videos. A rendition, ID@LABEL, is the same video with another picture. An earlier
// recording, ID-2027-01-31-0930, is one that has given its id to a later event.

// SplitRendition returns the id of the full picture and the label, which is empty unless id is that of a rendition.
func SplitRendition(id string) (full, label string) {
	at := strings.LastIndex(id, "@")
	// ID@VERSION is how a video is listed when another has its id.
	if at < 1 || at+1 == len(id) || strings.Contains(id[at:], "/") || Version(id[at+1:]).Valid() {
		return id, ""
	}
	return id[:at], id[at+1:]
}

// DateLayout is the layout of the time in the id of an earlier recording.
const DateLayout = "-2006-01-02-1504"

// aliases matches what may be added to an id: a date with perhaps a number, a label, and a version.
var aliases = regexp.MustCompile(`^(-\d{4}-\d\d-\d\d-\d{4}(-\d+)?)?(@[^/@]+){0,2}$`)

// BelongsTo reports whether m has the given id, or is a rendition or an earlier recording of it.
func (m Manifest) BelongsTo(id string) bool {
	full, _ := SplitRendition(id)
	rest, ok := strings.CutPrefix(m.ID, full)
	return ok && aliases.MatchString(rest)
}

// Pinned returns the video with version v, if that belongs to an id. For an event that has ended, it returns the
// recording once there is one.
func (c *Catalog) Pinned(id string, v Version) (Manifest, bool) {
	i := slices.IndexFunc(c.events, func(m Manifest) bool { return m.Version == v && m.BelongsTo(id) })
	var event Manifest
	if i >= 0 {
		event = c.events[i]
	}
	full, _ := SplitRendition(id)
	for at, _ := search(c.present, full); at < len(c.present) && strings.HasPrefix(c.present[at].ID, full); at++ {
		m := c.present[at]
		if event.Absent && !event.Channel && m.Size == event.Recorded {
			m.RecordingOf = v
		}
		if (m.Version == v || m.RecordingOf == v) && m.BelongsTo(id) {
			return m, true
		}
	}
	return event, i >= 0
}

// Renditions returns m followed by its renditions that have a lower rate, in order of falling rate. A rendition of an
// event must be under way, and one of a stored video must be about as long.
func (c *Catalog) Renditions(m Manifest) []Manifest {
	const maxRenditions, lengthSlack = 16, 0.1
	candidates := c.events
	if !m.Live {
		from, _ := search(c.present, m.ID+"@")
		to, _ := search(c.present, m.ID+"A") // the character after @
		candidates = c.present[from:to]
	}
	family := []Manifest{m}
	for _, r := range candidates {
		isAlike := r.IsUnderWay() && !r.Stalled && m.IsUnderWay() ||
			!m.Live && math.Abs(r.Seconds-m.Seconds) <= max(lengthSlack*m.Seconds, 2*InHand.Seconds())
		full, label := SplitRendition(r.ID)
		if label != "" && full == m.ID && isAlike && r.MeanRate() < m.MeanRate() && len(family) <= maxRenditions {
			family = append(family, r)
		}
	}
	slices.SortStableFunc(family, func(a, b Manifest) int { return cmp.Compare(b.MeanRate(), a.MeanRate()) })
	return family
}

// WithoutRenditions returns the videos of a list, which is sorted by id, that are not renditions of another.
func WithoutRenditions(videos []Manifest) []Manifest {
	return slices.DeleteFunc(slices.Clone(videos), func(m Manifest) bool {
		full, label := SplitRendition(m.ID)
		_, isListed := search(videos, full)
		return label != "" && isListed
	})
}

// TimeShift returns what to add to a play time in m, to get that of the same moment in another rendition. Both
// manifests must be equally fresh. Stored videos begin together. Events may not, but have come equally far.
func (m Manifest) TimeShift(other Manifest) time.Duration {
	// A smaller difference is more likely that of the encoders' delays.
	if apart := units.Seconds(other.Seconds - m.Seconds); m.Live && apart.Abs() > 3*InHand/2 {
		return apart
	}
	return 0
}
