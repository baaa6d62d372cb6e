package wire

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// A rehearsal is one test multicast to all sites. It has RehearsalSmall small packets, which any link can carry, and
// then full ones at the event's rate. Comparing the two tells a thin link from one that loses packets at any rate.
const (
	RehearsalSmall = 400
	// RehearsalLead is the time that the sites have to hear of a rehearsal, and to join its group.
	RehearsalLead       = 3 * ReportInterval
	RehearsalSmallLasts = 2 * time.Second
	RehearsalFullLasts  = 5 * time.Second
	// RehearsalTimeout is well above the time that the origin takes to answer a RehearsalRequest.
	RehearsalTimeout = 30 * time.Second
	MinRehearsalRate = units.Rate(100e3)
	MaxRehearsalRate = units.Rate(100e6)
)

// RehearsalRequest starts a rehearsal.
type RehearsalRequest struct {
	Rate units.Rate `json:"bits_per_second"`
}

// FullPackets returns how many full packets the rehearsal has.
func (r RehearsalRequest) FullPackets() video.Packet {
	return video.PacketsIn(r.Rate.In(RehearsalFullLasts))
}

// Rehearsal tells a proxy of a rehearsal, whose stream has yet to start.
type Rehearsal struct {
	RehearsalRequest
	Stream Stream `json:"stream"`
}

// Heard is what a proxy has received of a rehearsal.
type Heard struct {
	SSRC  uint32       `json:"ssrc"`
	Small video.Packet `json:"small_packets"`
	Full  video.Packet `json:"full_packets"` // those that came in time
	// Problem says why the proxy did not listen to the end.
	Problem string `json:"problem,omitempty"`
}

// Rehearsed is the result of a rehearsal.
type Rehearsed struct {
	Sites []Verdict `json:"sites"`
}

// Verdict says whether an event would reach a site by multicast, and why.
type Verdict struct {
	Name   string `json:"name"`
	OK     bool   `json:"ok"`
	Reason string `json:"reason"`
}
