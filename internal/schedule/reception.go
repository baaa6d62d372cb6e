package schedule

import (
	"iter"
	"math"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/parity"
	"patchcast/internal/video/span"
)

// Loss is detected by timeouts, never by counting later packets. A slow stream and a stream's last packet are therefore
// repaired as promptly as any other.
const (
	// Reorder is the reordering window: how long a packet is awaited once later packets have arrived.
	Reorder = 40 * time.Millisecond
	// silenceTimeout is how long past its due time a packet is awaited if no later packet has arrived either.
	silenceTimeout = 300 * time.Millisecond
	// lagTimeout is how far a stream that is still arriving may fall behind the receiver's deadlines, beyond
	// using up the reserve, before its packets are fetched.
	lagTimeout = 400 * time.Millisecond
)

// Reception tracks what a viewer or a relaying proxy has of a video, and says what it must fetch.
//
//	     patch                      repair
//	|#########.........|######..####.###|....................|
//	0         need     stream's start    frontier
type Reception struct {
	video     video.Manifest
	need      Stream
	have      span.Set[video.Packet]
	stream    Stream         // the packets that multicast is expected to deliver, and when
	frontier  video.Packet   // one past the highest packet that the stream has delivered
	lastHeard time.Time      // when the stream last delivered a packet
	gapped    bool           // whether there was a gap before the packets that arrived last
	demand    *onDemandState // nil unless the stream is on demand

	byStripes bool
	delayed   delayedFrontier
}

// delayedFrontier is a copy of the frontier that lags by at least Reorder. A packet before settled that has not arrived
// is lost, and not just reordered.
type delayedFrontier struct {
	settled, next video.Packet
	since         time.Time // when next was sampled from the frontier
}

func (s *delayedFrontier) follow(frontier video.Packet, now time.Time) {
	if now.Sub(s.since) >= Reorder || s.settled == s.next {
		*s = delayedFrontier{settled: s.next, next: frontier, since: now}
	}
}

// RepairByStripes sets whether a lost packet becomes overdue only after the end of its stripe, and after any parity
// that follows the stripe. The wait does not delay play, since a block cannot be played before its stripes have ended.
func (r *Reception) RepairByStripes(on bool) { r.byStripes = on }

// NewReception returns a reception with the given schedule of packet deadlines. It follows no stream until Follow is
// called.
func NewReception(m video.Manifest, need Stream) *Reception {
	return &Reception{video: m, need: need}
}

// Need returns when each packet is needed.
func (r *Reception) Need() Stream { return r.need }

// Seek gives the receiver a new schedule of packet deadlines.
func (r *Reception) Seek(need Stream) { r.need = need }

// Stream returns the stream that the reception is following.
func (r *Reception) Stream() Stream { return r.stream }

// Follow makes the reception rely on s instead of the previous stream. With the zero Stream, everything is fetched as a
// patch.
func (r *Reception) Follow(s Stream) {
	if s.Trails(r.need, s.Packets.From) {
		s = Stream{} // too far behind to use, as when the stream was requested before a seek
	}
	r.stream = s
	r.frontier = 0
	r.delayed = delayedFrontier{}
	r.lastHeard = time.Time{}
	r.demand = nil
}

// Heard records that the packets in got arrived by multicast. It returns those that the current stream can plausibly
// have sent by now, and ignores the rest. Otherwise a forged packet index could advance the frontier, and make the
// receiver fetch the whole video at once.
func (r *Reception) Heard(now time.Time, got span.Span[video.Packet]) span.Span[video.Packet] {
	if r.OnDemand() {
		return r.heardOnDemand(now, got)
	}
	const drift = 2 * time.Second
	got = got.Clip(span.Of(0, r.stream.Next(now.Add(drift))))
	if !got.Empty() {
		r.gapped = got.From > max(r.frontier, r.stream.Packets.From)
		r.frontier, r.lastHeard = max(r.frontier, got.To), now
		r.delayed.follow(r.frontier, now)
	}
	return got
}

// IsNext reports whether packet p continues a stream that has a schedule. Such a packet may be late, but is no repair.
func (r *Reception) IsNext(p video.Packet) bool { return !r.OnDemand() && p >= r.frontier }

// Silent returns how long the stream has delivered nothing while packets were due.
func (r *Reception) Silent(now time.Time) time.Duration {
	if r.OnDemand() {
		return r.silentOnDemand(now)
	}
	rest := r.stream.From(r.frontier)
	if rest.Packets.Empty() {
		return 0
	}
	return max(0, min(now.Sub(rest.Start), rest.End().Sub(rest.Start), now.Sub(r.lastHeard)))
}

// Hears reports whether the stream has delivered a packet within silenceTimeout.
func (r *Reception) Hears(now time.Time) bool { return now.Sub(r.lastHeard) < silenceTimeout }

// Unheard returns the time since the stream last delivered a packet. The result is very large if it never has.
func (r *Reception) Unheard(now time.Time) time.Duration { return now.Sub(r.lastHeard) }

// Add records that the packets in s are stored.
func (r *Reception) Add(s span.Span[video.Packet]) { r.have.Add(s) }

// Missing yields the parts of s that are not stored.
func (r *Reception) Missing(s span.Span[video.Packet]) iter.Seq[span.Span[video.Packet]] {
	return r.have.Missing(s)
}

// Reach returns the first packet at or after from that is not stored.
func (r *Reception) Reach(from video.Packet) video.Packet { return r.have.Reach(from) }

// Has reports whether all of s is stored.
func (r *Reception) Has(s span.Span[video.Packet]) bool { return r.have.Covers(s) }

// Patch returns the packets that are needed by now and that no stream will deliver. The range grows a block at a time
// at the play rate, so a receiver uses two channels of bandwidth: one for the patch and one for the stream.
func (r *Reception) Patch(now time.Time) span.Span[video.Packet] {
	to := r.roundUpToBlock(r.need.Next(now))
	if !r.stream.Packets.Empty() {
		to = min(to, r.stream.Packets.From)
	}
	return span.Of(r.need.Packets.From, to)
}

// Overdue returns the packets that the stream should have delivered by now. Any that are still missing need repair.
func (r *Reception) Overdue(now time.Time) []span.Span[video.Packet] {
	if r.OnDemand() {
		return r.overdueOnDemand(now)
	}
	to := min(r.frontier, r.stream.Next(now.Add(-Reorder)))
	if r.byStripes {
		r.delayed.follow(r.frontier, now)
		to = r.delayed.settled
		if to < r.video.Packets() {
			to = parity.At(r.video, to).Packets.From
		}
	}

	late := r.stream.Next(now.Add(-silenceTimeout))
	if r.Hears(now) {
		late = min(late, r.need.Next(now.Add(-lagTimeout-r.need.Reserved(r.frontier))))
	}
	if late > max(r.frontier, r.stream.Packets.From) {
		// Round up to whole blocks. This keeps requests few when multicast has failed, and makes up for the timeout.
		to = r.roundUpToBlock(late)
	}
	return []span.Span[video.Packet]{span.Of(r.stream.Packets.From, to).Clip(r.need.Packets)}
}

// Gapped reports whether the latest packets arrived after a gap. If so, the caller should not wait out RepairIdleTime.
func (r *Reception) Gapped() bool { return r.gapped && !r.OnDemand() }

// PatchIdleTime returns how long it will be until Patch includes a missing packet at or after floor, provided that the
// deadlines and the stream do not change.
func (r *Reception) PatchIdleTime(now time.Time, floor video.Packet) time.Duration {
	next := r.have.Reach(max(floor, r.need.Packets.From))
	if next >= r.need.Packets.To || !r.stream.Packets.Empty() && next >= r.stream.Packets.From {
		return math.MaxInt64
	}
	return r.need.Due(next).Sub(now)
}

// RepairIdleTime is like PatchIdleTime, for Overdue.
func (r *Reception) RepairIdleTime(now time.Time, floor video.Packet) time.Duration {
	if r.OnDemand() {
		return 0
	}
	if next := r.have.Reach(max(floor, r.stream.Packets.From, r.need.Packets.From)); next < r.frontier {
		return 0
	} else if next < r.stream.Packets.To {
		return r.stream.Due(next).Add(silenceTimeout).Sub(now)
	}
	return math.MaxInt64
}

func (r *Reception) roundUpToBlock(p video.Packet) video.Packet {
	return video.PacketsIn(r.video.RoundUp(p.Offset()))
}
