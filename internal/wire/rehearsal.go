package wire

import (
	"fmt"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// A rehearsal is one test multicast to all sites, and one at each site to its desks. It has RehearsalSmall small
// packets, which any link can carry, and then full ones at the event's rate. Comparing the two tells a thin link from
// one that loses packets at any rate.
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

// Rehearsal tells a proxy or a desk of a rehearsal, whose stream has yet to start.
type Rehearsal struct {
	RehearsalRequest
	Stream Stream `json:"stream"`
}

// Starts returns when the first packet is due, for a Rehearsal that has just been received.
func (r Rehearsal) Starts() time.Time {
	return time.Now().Add(min(r.Stream.StartsIn.Duration(), RehearsalLead))
}

// Heard is what a proxy or a desk has received of a rehearsal.
type Heard struct {
	SSRC  uint32       `json:"ssrc"`
	Small video.Packet `json:"small_packets"`
	Full  video.Packet `json:"full_packets"` // those that came in time
	// Problem says why the receiver did not listen to the end.
	Problem string        `json:"problem,omitempty"`
	Desks   *DeskVerdicts `json:"desks,omitempty"` // from a proxy
}

// GaveWay is the Problem of a receiver that has left a rehearsal for the sake of viewers.
const GaveWay = "it was not tested, since its link is needed for people who are watching: try again later"

// DeskVerdicts sums up a rehearsal at the desks of a site.
type DeskVerdicts struct {
	Tested int `json:"tested"`
	Failed int `json:"failed"`
	// Failures has the first few that failed, by their addresses.
	Failures []Verdict `json:"failures,omitempty"`
}

// Rehearsed is the result of a rehearsal.
type Rehearsed struct {
	Sites []Verdict `json:"sites"`
}

// Verdict says whether an event would reach a site by multicast, and why.
type Verdict struct {
	Name   string        `json:"name"`
	OK     bool          `json:"ok"`
	Reason string        `json:"reason"`
	Desks  *DeskVerdicts `json:"desks,omitempty"`
}

// Verdict judges what the named receiver has heard. A site also fails if most of its desks do.
func (h Heard) Verdict(name string, request RehearsalRequest) Verdict {
	v := Verdict{Name: name, Desks: h.Desks}
	v.OK, v.Reason = h.judge(request)
	switch d := h.Desks; {
	case !v.OK || d == nil:
	case len(d.Failures) == 0:
		v.Reason += fmt.Sprintf("; %d of %d desks passed", d.Tested, d.Tested)
	default:
		first := d.Failures[0]
		v.OK = d.Failed <= d.Tested/2
		v.Reason += fmt.Sprintf("; %d of %d desks failed, such as %s: %s", d.Failed, d.Tested, first.Name, first.Reason)
	}
	return v
}

// soundShare is the share of the packets that must arrive. Repairs make up for the rest.
const soundShare = 0.95

func (h Heard) judge(request RehearsalRequest) (isWell bool, reason string) {
	small, full := float64(h.Small)/RehearsalSmall, float64(h.Full)/float64(request.FullPackets())
	switch {
	case h.Problem != "":
		return false, h.Problem
	case full >= soundShare:
		return true, fmt.Sprintf("%.1f%% of the packets arrived", 100*min(1, full))
	case small == 0 && full == 0:
		return false, "no multicast reaches it, so it would take its own copy by unicast: run patchcast doctor there"
	case full == 0:
		return false, "only small packets reach it, so the MTU on the way is too low: run patchcast doctor there"
	case 1-small > (1-full)/2: // there are too few small packets for a finer comparison
		return false, fmt.Sprintf("its link loses %.0f%% of the packets, whatever the rate", 100*(1-full))
	}
	carried := units.Rate(full * float64(request.Rate))
	return false, fmt.Sprintf("its link is too thin: it carried %v of the %v", carried, request.Rate)
}
