package receive

import (
	"math"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

const (
	// MeterInterval is how often a Meter should be given the totals.
	MeterInterval = 200 * time.Millisecond
	// meterMemory is the time over which a Meter averages.
	meterMemory = time.Second
	// heavyLoss is the share of multicast that a link may lose. Less than that is left to repairs and parity.
	heavyLoss = 0.15
	// shortAfter is how long a player must starve for the link to count as short. One TCP timeout takes less.
	shortAfter = 600 * time.Millisecond
	// standingQueue is the queueing delay that shows a link to be congested. One burst causes less.
	standingQueue = 25 * time.Millisecond
)

// Totals holds the running totals of a link.
type Totals struct {
	Multicast units.Bytes
	Lost      video.Packet // of the multicast
	Gaps      int64        // the runs in which those packets were lost
	Fetched   units.Bytes
}

// TotalsOf returns the totals of the link over which a multicast receiver and a fetcher receive.
func TotalsOf(r *multicast.Receiver, f *upstream.Fetcher) Totals {
	return Totals{
		Multicast: units.Bytes(r.Received()),
		Lost:      video.Packet(r.Lost()),
		Gaps:      r.Gaps(),
		Fetched:   f.Fetched(),
	}
}

// Meter compares what arrives over a link with what was sent. It is given the time, and the zero value is ready to use.
type Meter struct {
	at   time.Time
	last Totals

	// These are averages over meterMemory, in bytes a second.
	multicast, lost, fetched float64
	gaps                     float64 // a second
	// excess is the cumulative sum (CUSUM) of each interval's loss beyond heavyLoss. One interval adds less than 1, so
	// the gap that an outage leaves does not count as lasting loss.
	excess      float64
	flowingFrom time.Time // since when something has arrived in every interval but the odd one
	lastArrival time.Time
	starved     time.Duration // rises while a player starves, and falls otherwise
}

// Observe takes the totals at now. isStarving says that a fetch is too slow for a player that will soon run out.
func (m *Meter) Observe(totals Totals, isStarving bool, now time.Time) {
	elapsed, last := now.Sub(m.at), m.last
	m.at, m.last = now, totals
	if elapsed > 3*MeterInterval || elapsed <= 0 { // this process has stood still, which says nothing about the link
		m.flowingFrom, m.excess = now, 0
		return
	}
	heard, fetched := float64(totals.Multicast-last.Multicast), float64(totals.Fetched-last.Fetched)
	lost := float64(max(0, totals.Lost-last.Lost).Offset())
	weight := -math.Expm1(-elapsed.Seconds() / meterMemory.Seconds())
	m.multicast += weight * (heard/elapsed.Seconds() - m.multicast)
	m.lost += weight * (lost/elapsed.Seconds() - m.lost)
	m.fetched += weight * (fetched/elapsed.Seconds() - m.fetched)
	m.gaps += weight * (float64(totals.Gaps-last.Gaps)/elapsed.Seconds() - m.gaps)
	m.excess = max(0, min(m.excess+lost/max(1, heard+lost)-heavyLoss, 1))

	if heard+fetched > 0 {
		if now.Sub(m.lastArrival) > meterMemory {
			m.flowingFrom = now
		}
		m.lastArrival = now
	}
	if isStarving && m.IsFlowing() {
		m.starved = min(m.starved+elapsed, 2*shortAfter)
	} else {
		m.starved = max(m.starved-elapsed, 0)
	}
}

// Rate returns the rate at which video arrives, and the part of that which is multicast.
func (m *Meter) Rate() (all, byMulticast units.Rate) {
	return units.Rate(8 * (m.multicast + m.fetched)), units.Rate(8 * m.multicast)
}

// Loss returns the share of multicast that is being lost.
func (m *Meter) Loss() float64 { return m.lost / max(1, m.multicast+m.lost) }

// LosesHeavily reports whether multicast has been losing more than heavyLoss for a while, with or without a queue.
//
// Random loss would not fall if the receiver took less, so it does not count while parity can make up for it. It comes
// in runs of 1/(1-loss) packets on average, whereas a queue or a policer drops the whole tail of a burst.
func (m *Meter) LosesHeavily() bool {
	const parityReach, margin = 0.4, 1.3
	runs := m.lost / float64(video.PacketSize) / max(m.gaps, math.SmallestNonzeroFloat32)
	isRandom := m.Loss() < parityReach && runs < margin/(1-m.Loss())
	return m.excess >= 1 && !isRandom
}

// IsShort reports whether the link has kept bringing too little for a player that will soon run out.
func (m *Meter) IsShort() bool { return m.starved > shortAfter }

// Silence returns how long nothing has arrived.
func (m *Meter) Silence() time.Duration { return m.at.Sub(m.lastArrival) }

// IsFlowing reports whether video has kept arriving. If it has not, the link or the daemon is away, and taking less
// would not help.
func (m *Meter) IsFlowing() bool {
	return m.Silence() < 2*MeterInterval && m.at.Sub(m.flowingFrom) >= 2*MeterInterval
}

// IsCongested reports whether the link shows loss or a queue. If it shows neither, it is not why a fetch is late.
func (m *Meter) IsCongested(roundTrips upstream.RoundTrips) bool {
	return m.IsFlowing() && (m.lost*meterMemory.Seconds() > float64(video.PacketSize)/2 ||
		roundTrips.Queueing() > standingQueue)
}
