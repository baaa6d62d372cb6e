package upstream

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

const (
	// stalledShare is the share of pieces that may stand still for a TCP timeout, before the pieces are spaced out.
	stalledShare = 0.3
	// spacingTerm is how long pieces stay spaced out before the link is measured afresh.
	spacingTerm = RetryTimeout
)

// spacing spreads requests out on a link that drops bursts: a policer, or a very shallow queue.
//
// Each response begins with a burst, so on such a link most pieces lose their tails and wait for a timeout. The link
// is then offered half as much again as it carries. Small pieces at an even rate lose almost nothing. That rate starts
// at what the link has been bringing, and rises while few pieces stall. It never falls below its start, since the
// loss may be random. The zero spacing does not space pieces out.
type spacing struct {
	stalled     float64    // the moving average of whether a piece has stalled
	rate, floor units.Rate // zero unless pieces are spaced out
	since       time.Time
	lastBacklog time.Time
	nextAt      time.Time
}

// record takes the outcome of a piece. backlog is the rate at which fetches arrive if a viewer is waiting for the
// link, and otherwise zero. Only such a lasting shortage is worth the risk of spacing pieces out needlessly.
func (s *spacing) record(size units.Bytes, hasStalled bool, backlog units.Rate, now time.Time) {
	const weight = 0.125
	s.stalled *= 1 - weight
	if hasStalled {
		s.stalled += weight
	}
	if backlog > 0 {
		s.lastBacklog = now
	}
	switch {
	case s.rate == 0 && s.stalled > stalledShare && backlog > 0:
		*s = spacing{rate: backlog, floor: backlog, since: now, lastBacklog: now}
	case s.rate == 0:
	case now.Sub(s.lastBacklog) > video.InHand || s.rate > 2*s.floor || now.Sub(s.since) > spacingTerm:
		*s = spacing{stalled: s.stalled}
	case hasStalled:
		s.rate = max(s.floor, s.rate-units.Rate(float64(s.rate)*weight/4))
	default:
		s.rate += units.Rate(8 * weight * float64(size)) // by an eighth each second
	}
}

// take returns how much of wanted one piece may have, and books the time that it takes.
func (s *spacing) take(wanted units.Bytes, roundTrip time.Duration, now time.Time) units.Bytes {
	if s.rate == 0 {
		return wanted
	}
	size := min(wanted, max(4*video.PacketSize, s.rate.In(max(burstTime, roundTrip)/2)))
	s.nextAt = now.Add(s.rate.Time(size))
	return size
}
