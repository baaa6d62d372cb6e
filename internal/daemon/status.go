package daemon

import (
	"net/http"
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
		Viewers:   len(viewersAmong(s.leases.Holders())),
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
