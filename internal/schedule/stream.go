// Package schedule decides what is sent and fetched, and when. It does no I/O and reads no clock.
//
// The first request for a video opens a [Cycle], which later requests join until its threshold expires. The cycle
// determines one [Stream] from the origin, the suffix, and one stream on each LAN that has a viewer. Each receiver of a
// stream keeps a [Reception], which says what to fetch by unicast: the patch, which the stream sent before the receiver
// joined, and repairs of lost packets. A [Playout] counts the stalls that a viewer sees when data arrives late. For a
// long video, streams and patches start faster than the play rate to build a reserve (reserve.go).
package schedule

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

// Stream is a schedule for a range of packets. They are due at the play rate, after an optional faster first phase. The
// zero Stream has no packets.
type Stream struct {
	Packets span.Span[video.Packet]
	Start   time.Time // when the first packet is due
	Rate    units.Rate
	Fast    Fast
}

// PlayingFrom returns when a viewer who starts at the given time needs each packet: the head at once, the rest at the
// video's rate. The packets of the head are due in the past. The viewer starts at offset from, a block boundary.
func PlayingFrom(m video.Manifest, from units.Bytes, start time.Time) Stream {
	return Stream{
		Packets: span.Of(video.PacketsIn(from), m.Packets()),
		Start:   start.Add(-m.Rate.Time(m.Head)),
		Rate:    m.Rate,
	}
}

// Due returns when a packet is due.
func (s Stream) Due(p video.Packet) time.Time {
	if s.Fast.Until <= s.Packets.From {
		return s.Start.Add(s.Rate.Time((p - s.Packets.From).Offset()))
	}
	slowed := min(p, s.Fast.Until)
	return s.Start.Add(s.Fast.Rate.Time((slowed - s.Packets.From).Offset()) + s.Rate.Time((p - slowed).Offset()))
}

// End returns when the stream ends.
func (s Stream) End() time.Time { return s.Due(s.Packets.To) }

// Next returns the first packet that is due at or after t, or Packets.To if there is none.
func (s Stream) Next(t time.Time) video.Packet {
	from, start, rate := s.Packets.From, s.Start, s.Rate
	if s.Fast.Until > from {
		if slows := s.Due(s.Fast.Until); t.After(slows) {
			from, start = s.Fast.Until, slows
		} else {
			rate = s.Fast.Rate
		}
	}
	return min(from+video.PacketsIn(max(0, rate.In(t.Sub(start)))), s.Packets.To)
}

// RateAt returns the rate of the stream at t, which is zero before its start and after its end.
func (s Stream) RateAt(t time.Time) units.Rate {
	switch next := s.Next(t); {
	case t.Before(s.Start) || next == s.Packets.To:
		return 0
	case next < s.Fast.Until:
		return s.Fast.Rate
	default:
		return s.Rate
	}
}

// From returns the part of the stream from packet p on.
func (s Stream) From(p video.Packet) Stream {
	p = min(p, s.Packets.To)
	if p > s.Packets.From {
		s.Start, s.Packets.From = s.Due(p), p
	}
	return s
}

// Earlier returns the same stream, running d sooner.
func (s Stream) Earlier(d time.Duration) Stream {
	s.Start = s.Start.Add(-d)
	return s
}
