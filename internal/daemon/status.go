package daemon

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Status returns the fields of the daemon's status that the server tracks.
func (s *Server) Status() wire.Status {
	return wire.Status{
		Role:      s.config.Role,
		Version:   wire.Release(),
		Uptime:    wire.SecondsOf(time.Since(s.began)),
		Viewers:   s.leases.Len(),
		Sent:      wire.Sent{Unicast: units.Bytes(s.sent.Load())},
		Receivers: wire.Tally{Multicast: units.Bytes(s.received.Load()), Repair: units.Bytes(s.repaired.Load())},
	}
}

// CountSent adds n to the count of video bytes sent by unicast.
func (s *Server) CountSent(n units.Bytes) { s.sent.Add(int64(n)) }

// Unreached returns the receivers that get little by multicast. It scans every receiver, so Status omits it.
func (s *Server) Unreached() wire.Unreached { return s.reach.unreached() }

// tally adds a renewal's byte counts to the totals. It clamps them, so that a receiver cannot overflow the sums.
func (s *Server) tally(r *http.Request, t wire.Renewal) {
	if s.link != nil && s.link.IsBusy() {
		t.Repair = 0 // the stream was late, which says nothing about the path to its receivers
	}
	const limit = 1 << 36
	s.received.Add(int64(max(0, min(t.Multicast, limit))))
	s.repaired.Add(int64(max(0, min(t.Repair, limit))))
	s.reach.recordRenewal(parseAddr(r.RemoteAddr), t)
}

// Viewing describes one receiver of a stream. Its positions are in seconds of the video, at the stream's rate.
type Viewing struct {
	Number   int64   `json:"number"`
	Who      string  `json:"who"`
	Video    string  `json:"video"`
	Stream   uint32  `json:"stream"`
	OnDemand bool    `json:"on_demand"`
	Seconds  float64 `json:"seconds"`
	Age      float64 `json:"age_seconds"`
	From     float64 `json:"from_seconds"`   // where the receiver started playing
	Joined   float64 `json:"joined_seconds"` // the stream's position when the receiver joined
	At       float64 `json:"stream_seconds"` // the stream's current position
}

// Viewings returns the most recent receivers, at most limit of them, oldest first.
func (s *Server) Viewings(limit int) []Viewing {
	grants := slices.DeleteFunc(s.leases.Holders(), func(grant *Grant) bool { return grant.Lease.Stream == nil })
	slices.SortFunc(grants, func(a, b *Grant) int { return cmp.Compare(a.number, b.number) })
	viewings := []Viewing{}
	for _, grant := range grants[max(0, len(grants)-limit):] {
		m := grant.video
		stream := grant.Lease.StreamSchedule(grant.video, grant.granted)
		v := Viewing{
			Number:   grant.number,
			Who:      grant.who,
			Video:    m.ID,
			Stream:   grant.Lease.Stream.SSRC,
			OnDemand: grant.Lease.Stream.OnDemand,
			Seconds:  m.Rate.Time(m.Known()).Seconds(),
			Age:      time.Since(grant.granted).Seconds(),
			From:     m.Rate.Time(grant.from.Offset()).Seconds(),
			Joined:   m.Rate.Time(stream.Next(grant.granted).Offset()).Seconds(),
			At:       m.Rate.Time(stream.Next(time.Now()).Offset()).Seconds(),
		}
		if v.OnDemand {
			v.Joined = v.From + m.Rate.Time(m.Head).Seconds()
			v.At = v.Joined + v.Age
		}
		viewings = append(viewings, v)
	}
	return viewings
}
