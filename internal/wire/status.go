package wire

import (
	"slices"

	"patchcast/allocation"
	"patchcast/internal/video/units"
)

// Sent counts the video that a daemon has sent since it started.
type Sent struct {
	Multicast units.Bytes `json:"multicast_bytes"` // with RTP headers, once for each interface
	Unicast   units.Bytes `json:"unicast_bytes"`
	Parity    units.Bytes `json:"parity_bytes"` // among the multicast, without headers
}

// Total is both kinds.
func (s Sent) Total() units.Bytes { return s.Multicast + s.Unicast }

// Status is what /v1/status has at both daemons.
type Status struct {
	Role    string            `json:"role"`
	Version string            `json:"version"`
	Uptime  Seconds           `json:"uptime_seconds"`
	Scheme  allocation.Scheme `json:"scheme,omitempty"`
	Videos  int               `json:"videos"`
	Streams int               `json:"streams"`
	Viewers int               `json:"viewers"` // those who hold a lease at this proxy, or at any of this origin's
	Sent    Sent              `json:"sent"`
	// Plain is what plain unicast would have sent for the same viewers.
	Plain units.Bytes `json:"plain_unicast_bytes"`
	// Receivers is what they say that they got of its streams, and had to repair.
	Receivers Tally     `json:"receivers"`
	Unreached Unreached `json:"unreached"`
}

// Unreached are the receivers that have lately had less than half of their streams by multicast.
type Unreached struct {
	Count int      `json:"count"`
	Who   []string `json:"who"` // the last few
}

// Saving returns the share of plain unicast's traffic that was not sent.
func (s Status) Saving() float64 {
	if s.Plain == 0 {
		return 0
	}
	return 1 - float64(s.Sent.Total())/float64(s.Plain)
}

// Tally counts what receivers got of streams.
type Tally struct {
	Multicast units.Bytes `json:"multicast_bytes"` // without what they had already
	Repair    units.Bytes `json:"repair_bytes"`
}

// Loss returns the share of the streams that had to be repaired.
func (t Tally) Loss() float64 { return float64(t.Repair) / float64(max(1, t.Multicast+t.Repair)) }

// OriginStatus is the origin's /v1/status.
type OriginStatus struct {
	Status
	Leases  int          `json:"leases"`
	Plan    int          `json:"plan"`
	Cost    *Cost        `json:"cost,omitempty"` // nil before the first plan is solved
	Proxies []SiteStatus `json:"proxies"`
	Events  []Event      `json:"events"`
	Library
}

// Event is the state of a live event that has not become a video yet.
type Event struct {
	ID        string      `json:"id"`
	Seconds   float64     `json:"seconds"`
	Recorded  units.Bytes `json:"bytes"`
	Publisher string      `json:"publisher"` // empty while there is none
	Problem   string      `json:"problem,omitempty"`
}

// Library is what an operator who misses a video can be told.
type Library struct {
	Skipped      []Skipped `json:"skipped"` // the first thousand, with the faults before what is left out on purpose
	SkippedCount int       `json:"skipped_count"`
	Defective    []Skipped `json:"defective"` // those that are offered in spite of something
	Absent       int       `json:"absent_videos"`
	StateError   string    `json:"state_error,omitempty"`
}

// Skipped is a file or a folder of the library, and what is the matter with it.
type Skipped struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// Cost is in streams.
type Cost struct {
	Predicted float64 `json:"predicted"` // by the last plan that was solved
	Measured  float64 `json:"measured"`  // between the last two replans
}

// SiteStatus is what the origin knows of a proxy.
type SiteStatus struct {
	Name     string      `json:"name"`
	Capacity units.Bytes `json:"capacity_bytes"`
	Silent   Seconds     `json:"silent_seconds"`
	Activity
}

// Activity is what a proxy has done since it started.
type Activity struct {
	Viewers   int         `json:"viewers"`
	Sent      Sent        `json:"sent"`
	Plain     units.Bytes `json:"plain_unicast_bytes"`
	Receivers Tally       `json:"receivers"`
	Heard     units.Bytes `json:"heard_bytes"`   // of the origin's multicast
	WAN       *WAN        `json:"wan,omitempty"` // nil from a proxy that keeps no budget
}

// Standby returns the URL of the standby origin that the proxy uses, or "" if it uses none.
func (s ProxyStatus) Standby() string {
	if i := slices.IndexFunc(s.Origins, func(o OriginUse) bool { return o.InUse }); i > 0 {
		return s.Origins[i].URL
	}
	return ""
}

// OriginUse is what a proxy with a standby knows of one of its origins.
type OriginUse struct {
	URL     string `json:"url"`
	InUse   bool   `json:"in_use"`
	Problem string `json:"problem,omitempty"`
}

// ProxyStatus is a proxy's /v1/status.
type ProxyStatus struct {
	Status
	Name          string                 `json:"name"`
	OriginUp      bool                   `json:"origin_reachable"`
	OriginProblem string                 `json:"origin_problem,omitempty"`
	Origins       []OriginUse            `json:"origins,omitempty"` // only if there is a standby
	CacheSize     units.Bytes            `json:"cache_size_bytes"`
	CacheUsed     units.Bytes            `json:"cache_used_bytes"`
	SpoolUsed     units.Bytes            `json:"spool_used_bytes"`
	MemoryUsed    units.Bytes            `json:"memory_used_bytes"`
	PrefixBytes   map[string]units.Bytes `json:"prefix_bytes"`
	PlanBytes     map[string]units.Bytes `json:"planned_prefix_bytes"`
	Received      Received               `json:"received"`
	WAN           WAN                    `json:"wan"`
	TurnedAway    []TurnedAway           `json:"turned_away"` // the last few, the newest first
}

// WAN is the state of a site's link. Rates count headers.
type WAN struct {
	Budget    units.Rate `json:"budget_bits_per_second"` // zero if none is told, and the link has not been full lately
	Learned   bool       `json:"learned"`
	Used      units.Rate `json:"used_bits_per_second"`    // in the last two seconds
	Claimed   units.Rate `json:"claimed_bits_per_second"` // by running streams and patches
	Loss      float64    `json:"loss"`                    // the share of the multicast, in the last ten seconds
	RoundTrip Seconds    `json:"round_trip_seconds"`
	Refused   int64      `json:"refused"` // viewers, since the start
	Stopped   int64      `json:"stopped"` // streams
	// LeftGroups says that the origin's groups brought more than the budget, so the site fetches by unicast for now.
	LeftGroups bool `json:"left_groups"`
}

// TurnedAway is a viewer for whom the site's link had no room.
type TurnedAway struct {
	Who     string  `json:"who"`
	Video   string  `json:"video"`
	Ago     Seconds `json:"ago_seconds"`
	Stopped bool    `json:"stopped"` // in the middle of playing, and not at the start
}

// Received counts the video that a proxy has had from the origin since it started.
type Received struct {
	Multicast units.Bytes `json:"multicast_bytes"` // with RTP headers, wanted or not
	Unicast   units.Bytes `json:"unicast_bytes"`   // for viewers
	Fill      units.Bytes `json:"fill_bytes"`      // for the cache
	Dropped   int64       `json:"dropped_datagrams"`
}
