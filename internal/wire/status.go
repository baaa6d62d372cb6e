package wire

import (
	"slices"

	"patchcast/allocation"
	"patchcast/internal/video/units"
)

// Sent counts the bytes of video that a daemon has sent since it started.
type Sent struct {
	Multicast units.Bytes `json:"multicast_bytes"` // with RTP headers, once for each interface
	Unicast   units.Bytes `json:"unicast_bytes"`
	Parity    units.Bytes `json:"parity_bytes"` // the part of Multicast that is parity, without headers
}

// Total returns the sum of the multicast and unicast bytes.
func (s Sent) Total() units.Bytes { return s.Multicast + s.Unicast }

// Status is the part of /v1/status that is common to the origin and the proxy.
type Status struct {
	Role    string            `json:"role"`
	Version string            `json:"version"`
	Uptime  Seconds           `json:"uptime_seconds"`
	Scheme  allocation.Scheme `json:"scheme,omitempty"`
	Videos  int               `json:"videos"`
	Streams int               `json:"streams"`
	Viewers int               `json:"viewers"` // lease holders at this proxy, or at all of an origin's proxies
	Sent    Sent              `json:"sent"`
	// Plain is how many bytes plain unicast would have sent to serve the same viewers.
	Plain units.Bytes `json:"plain_unicast_bytes"`
	// WANBytes and LANBytes are what it has taken to serve them: from the origin, and from the proxies.
	WANBytes units.Bytes `json:"wan_bytes"`
	LANBytes units.Bytes `json:"lan_bytes"`
	// Receivers sums what the daemon's receivers report: the bytes received by multicast, and the bytes repaired.
	Receivers Tally     `json:"receivers"`
	Unreached Unreached `json:"unreached"`
	// People counts those who are watching now, as their players say. Players of older releases are not among them.
	People Watching `json:"people"`
}

// Unreached describes the receivers that have recently received less than half of their streams by multicast.
type Unreached struct {
	Count int      `json:"count"`
	Who   []string `json:"who"` // the names of the few such receivers that were heard from most recently
}

// Tally counts the bytes of streams that receivers got by multicast and by repair.
type Tally struct {
	Multicast units.Bytes `json:"multicast_bytes"` // excluding duplicates
	Repair    units.Bytes `json:"repair_bytes"`
}

// Loss returns the fraction of the streams' bytes that had to be repaired.
func (t Tally) Loss() float64 { return float64(t.Repair) / float64(max(1, t.Multicast+t.Repair)) }

// OriginStatus is the origin's /v1/status.
type OriginStatus struct {
	Status
	Leases  int          `json:"leases"`
	Plan    int          `json:"plan"`
	Cost    *Cost        `json:"cost,omitempty"` // nil before the first plan is solved
	Proxies []SiteStatus `json:"proxies"`
	Events  []Event      `json:"events"`
	// Away lists the sites that have stopped reporting within the last day.
	Away []AwaySite `json:"away,omitempty"`
	// Watched lists the MaxWatched videos that have the most viewers now. Recent is the audience in the last hour.
	Watched []WatchedVideo `json:"watched,omitempty"`
	Recent  Timeline       `json:"recent"`
	OrderStatus
	Library
}

// MaxWatched limits OriginStatus.Watched.
const MaxWatched = 40

// AwaySite is a site that has stopped reporting.
type AwaySite struct {
	Name   string  `json:"name"`
	Silent Seconds `json:"silent_seconds"`
}

// Event is the state of a live event that has not become a video yet.
type Event struct {
	ID        string      `json:"id"`
	Seconds   float64     `json:"seconds"`
	Recorded  units.Bytes `json:"bytes"`
	Publisher string      `json:"publisher"` // empty while the event has no publisher
	Problem   string      `json:"problem,omitempty"`
	// Frozen says that the publisher is connected, but has sent no frame for some seconds.
	Frozen   bool     `json:"frozen,omitempty"`
	Standbys []string `json:"standbys,omitempty"` // the other publishers that are connected
	// Keeps is how much a channel keeps. It is zero for any other event.
	Keeps Seconds `json:"keeps_seconds,omitempty"`

	// The fields below describe what the publisher sends.
	Picture     string     `json:"video_codec,omitempty"`
	Width       int        `json:"width,omitempty"`
	Height      int        `json:"height,omitempty"`
	Sound       string     `json:"audio_codec,omitempty"`
	Rate        units.Rate `json:"bits_per_second,omitempty"`
	KeyInterval Seconds    `json:"keyframe_interval_seconds,omitempty"`
	Warnings    []string   `json:"warnings,omitempty"`
}

// Library reports the problems in the origin's library, so that an operator can find out why a video is missing.
type Library struct {
	Skipped      []Skipped `json:"skipped"` // at most 1,000; faults come before deliberate exclusions
	SkippedCount int       `json:"skipped_count"`
	Defective    []Skipped `json:"defective"` // files that are served despite a defect
	Absent       int       `json:"absent_videos"`
	StateError   string    `json:"state_error,omitempty"`
}

// Skipped names a file or folder in the library, and its problem.
type Skipped struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// Cost compares the predicted and the measured cost of delivery. Its unit is the rate of one stream.
type Cost struct {
	Predicted float64 `json:"predicted"` // by the model, for the prefixes that the proxies hold
	Measured  float64 `json:"measured"`  // between the last two replans
}

// SiteStatus is what the origin knows of a proxy.
type SiteStatus struct {
	Name     string      `json:"name"`
	Capacity units.Bytes `json:"capacity_bytes"`
	Silent   Seconds     `json:"silent_seconds"`
	// PlanProblem says why the allocation of the origin's --plan does not fit this proxy.
	PlanProblem string `json:"plan_problem,omitempty"`
	Activity
}

// Activity is a proxy's current load, and its byte counts since it started.
type Activity struct {
	Viewers   int         `json:"viewers"`
	People    Watching    `json:"people,omitzero"`
	Sent      Sent        `json:"sent"`
	Plain     units.Bytes `json:"plain_unicast_bytes"`
	Receivers Tally       `json:"receivers"`
	Heard     units.Bytes `json:"heard_bytes"`   // multicast received from the origin
	WAN       *WAN        `json:"wan,omitempty"` // nil if the proxy does not track a WAN budget
}

// Standby returns the URL of the standby origin that the proxy uses, or "" if it uses none.
func (s ProxyStatus) Standby() string {
	if i := slices.IndexFunc(s.Origins, func(o OriginUse) bool { return o.InUse }); i > 0 {
		return s.Origins[i].URL
	}
	return ""
}

// OriginUse is the state of one origin, as seen by a proxy that has standby origins.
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
	HeldBytes     map[string]units.Bytes `json:"held_bytes"` // all that is on disk, planned or not
	Received      Received               `json:"received"`
	WAN           WAN                    `json:"wan"`
	TurnedAway    []TurnedAway           `json:"turned_away"` // the last few viewers turned away, newest first
}

// WAN is the state of a site's WAN link. Rates include packet headers.
type WAN struct {
	// Budget is the proxy's --wan-rate. Without that, it is what the link carries while it is short, and Learned is
	// then set. Otherwise it is zero.
	Budget    units.Rate `json:"budget_bits_per_second"`
	Learned   bool       `json:"learned"`
	Used      units.Rate `json:"used_bits_per_second"`    // over about the last second
	Claimed   units.Rate `json:"claimed_bits_per_second"` // what the viewers need
	Loss      float64    `json:"loss"`                    // the fraction of multicast lost in about the last second
	RoundTrip Seconds    `json:"round_trip_seconds"`
	Refused   int64      `json:"refused"` // viewers refused since the proxy started
	Stopped   int64      `json:"stopped"` // the times that a viewer has had to wait since then
	// RefusedNow counts the viewers who have been refused within the last minute.
	RefusedNow int `json:"refused_now,omitempty"`
	// LeftGroups means that the proxy has left some of the origin's groups, and fetches their videos for now.
	LeftGroups bool `json:"left_groups"`
	// ShortFor is how long the link has been bringing less than the site needs. It is zero if the link has room.
	ShortFor     Seconds   `json:"short_seconds,omitempty"`
	WaitingCount int       `json:"waiting_count,omitempty"`
	Waiting      []Waiting `json:"waiting,omitempty"` // the first few of them
}

// Waiting describes a viewer whose video has run out, because of the site's WAN link.
type Waiting struct {
	Who   string  `json:"who"`
	Video string  `json:"video"`
	For   Seconds `json:"seconds"`
}

// TurnedAway describes a viewer who was refused because the site's WAN link was full.
type TurnedAway struct {
	Who     string  `json:"who"`
	Video   string  `json:"video"`
	Ago     Seconds `json:"ago_seconds"`
	Stopped bool    `json:"stopped"` // set only by older proxies, which stopped viewers during playback
}

// Received counts the video that a proxy has received from the origin since it started.
type Received struct {
	Multicast units.Bytes `json:"multicast_bytes"` // with RTP headers, including unwanted packets
	Unicast   units.Bytes `json:"unicast_bytes"`   // fetched for viewers
	Fill      units.Bytes `json:"fill_bytes"`      // fetched to fill the cache
	Dropped   int64       `json:"dropped_datagrams"`
}
