package upstream

import (
	"slices"
	"sync"
	"time"
)

// RoundTrips summarises the daemon's round-trip times, each measured from sending a request to its response headers.
type RoundTrips struct {
	// Base is the minimum over the last five to ten minutes. It estimates the path's round-trip time with empty queues.
	Base time.Duration
	// Current includes queueing delay. It is the minimum of the last three samples, because a single slow response may
	// only have needed a retransmission.
	Current time.Duration
}

// Queueing returns the queueing delay for which to allow. It is bounded, since the queue may be the caller's own.
func (r RoundTrips) Queueing() time.Duration { return min(r.Current-r.Base, stuckAfter) }

// baseEpoch is the window of the base round-trip time. Samples expire after two windows, so that the base can rise
// after a route change.
const baseEpoch = 5 * time.Minute

// roundTrips collects round-trip samples. The zero value is ready to use, and is safe for concurrent use.
type roundTrips struct {
	mu           sync.Mutex // guards the fields below
	epoch        time.Time  // when the current epoch began
	epochMin     time.Duration
	lastEpochMin time.Duration
	latest       [3]time.Duration
}

func (r *roundTrips) record(took time.Duration, now time.Time) {
	took = max(1, took) // zero means "no sample"
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.epoch) > baseEpoch {
		r.epoch = now
		r.lastEpochMin = r.epochMin
		r.epochMin = 0
	}
	r.epochMin = minNonZero(r.epochMin, took)
	r.latest = [3]time.Duration{took, r.latest[0], r.latest[1]}
}

// minNonZero returns the smaller of a and b, ignoring a zero, which means "no sample".
func minNonZero(a, b time.Duration) time.Duration {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}

// RoundTrips returns the round-trip times to the daemon, which are zero before its first response.
func (d *Daemon) RoundTrips() RoundTrips {
	r := &d.roundTrips
	r.mu.Lock()
	defer r.mu.Unlock()
	base := minNonZero(r.epochMin, r.lastEpochMin)
	return RoundTrips{Base: base, Current: max(slices.Min(r.latest[:]), base)}
}
