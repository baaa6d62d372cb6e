package wire

import (
	"fmt"
	"time"

	"patchcast/allocation"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// A proxy reports to the origin every ReportInterval. An origin with many sites asks for a longer interval, as RTCP
// does (RFC 3550, 6.2), but never for more than MaxReportInterval.
const (
	ReportInterval    = time.Second
	MaxReportInterval = 2 * time.Second
)

// Prefixes maps each version to the length of its prefix. A version that is not in the map has no prefix.
type Prefixes map[video.Version]units.Bytes

// PrefixList has the prefix length of each of a catalog's distinct videos, in catalog order. It takes a tenth of the
// bytes and the time that Prefixes would, which matters when the origin sends a whole plan to every proxy at once.
type PrefixList []units.Bytes

// List converts p to a PrefixList in the order of catalog.
func (p Prefixes) List(catalog *video.Catalog) PrefixList {
	list := PrefixList{}
	for _, m := range catalog.Distinct() {
		list = append(list, p[m.Version])
	}
	return list
}

// ByVersion is the inverse of Prefixes.List.
func (l PrefixList) ByVersion(catalog *video.Catalog) (Prefixes, error) {
	videos := catalog.Distinct()
	prefixes := make(Prefixes)
	if len(l) != len(videos) {
		return nil, fmt.Errorf("%d prefixes are listed for %d videos", len(l), len(videos))
	}
	for i, n := range l {
		if n > 0 {
			prefixes[videos[i].Version] = n
		}
	}
	return prefixes, nil
}

// Report is the message that a proxy sends to the origin every ReportInterval.
type Report struct {
	Proxy    string      `json:"proxy"`
	Cache    string      `json:"cache"` // the cache folder's id, to tell a restart from a duplicate proxy name
	Capacity units.Bytes `json:"capacity_bytes"`
	// Catalog is the tag of the proxy's copy of the catalog. If the tag is out of date, the origin ignores the reported
	// demand and prefixes, and sends no plan.
	Catalog string `json:"catalog"`
	Plan    string `json:"plan,omitempty"` // the tag of the plan that the proxy follows

	// Requests counts the new viewers of each version since the last report that the origin answered. Covers is the
	// length of that period.
	Requests map[video.Version]int64 `json:"requests,omitempty"`
	Covers   Seconds                 `json:"covers_seconds,omitempty"`
	// Watched counts where viewers have started and stopped in that period.
	Watched map[video.Version]Watched `json:"watched,omitempty"`
	// Held has the cached prefixes that changed during that period. If the origin may not know the unchanged ones, the
	// proxy sends HeldAll instead, which lists every prefix.
	Held    Prefixes   `json:"held_bytes,omitempty"`
	HeldAll PrefixList `json:"all_held_bytes,omitzero"`

	Activity  Activity   `json:"activity"`
	Audiences *Audiences `json:"audiences,omitempty"`
	Heard     *Heard     `json:"rehearsal,omitempty"`
	// Entrance is sent with HeldAll, and whenever its secret has changed.
	Entrance *Entrance `json:"entrance,omitempty"`
}

// Directions is the origin's response to a Report.
type Directions struct {
	Scheme  allocation.Scheme `json:"scheme"`
	Catalog string            `json:"catalog"`            // the tag of the origin's current catalog
	Channel *Channel          `json:"channel,omitempty"`  // a group that the proxy must stay joined to
	Plan    *Plan             `json:"plan,omitempty"`     // nil if the proxy already has the current plan
	ListAll bool              `json:"list_all,omitempty"` // asks for a list of all prefixes in the next report
	Events  []video.Manifest  `json:"events,omitempty"`   // the live events, which the catalog omits
	// Fixed means that the operator has fixed the schedule, with --threshold or, under merge, with --prefix.
	Fixed     bool       `json:"fixed,omitempty"`
	Rehearsal *Rehearsal `json:"rehearsal,omitempty"` // sent once
	// Orders is a tag that changes whenever the origin's Orders do. It is empty while there are none.
	Orders string  `json:"orders,omitempty"`
	Next   Seconds `json:"next_seconds,omitempty"` // when to report again, if that is later than in a second
}

// Plan is one proxy's part of a plan.
type Plan struct {
	Number   int        `json:"number"` // zero until a plan has been computed from demand
	Tag      string     `json:"tag"`
	Prefixes PrefixList `json:"prefix_bytes"`
	// Lazy means that the proxy may leave it to its viewers to bring the prefixes. It is not set for an operator's
	// plan.
	Lazy bool `json:"lazy,omitempty"`
	// Pins lists the videos that the operator has pinned, in the order in which to fetch them.
	Pins []PlannedPin `json:"pins,omitempty"`
}
