package daemon

import (
	"crypto/rand"
	"maps"
	"sync"
	"time"

	"patchcast/internal/wire"
)

// TermAmong returns the lease term for a stream with the given number of holders. A stream's traffic hardly grows with
// its holders, so their renewal traffic should not either. A longer term is also cheaper in a larger group, where one
// crashed holder is unlikely to be what keeps the stream running.
func TermAmong(holders int) time.Duration {
	return min(wire.LeaseTerm*time.Duration(1+holders/20), 5*time.Minute)
}

// leaseTable holds leases and expires them. The zero value is ready to use, and is safe for concurrent use.
type leaseTable[H leaseHolder] struct {
	mu     sync.Mutex // guards leases
	leases map[wire.LeaseID]heldLease[H]
}

// leaseHolder is the state that a lease keeps alive. When the lease is released or expires, End is called once, with no
// lock held.
type leaseHolder interface{ End() }

type heldLease[H leaseHolder] struct {
	holder H
	term   time.Duration
	timer  *time.Timer
}

// Grant starts a lease that expires after term unless it is renewed, and returns its id.
func (t *leaseTable[H]) Grant(holder H, term time.Duration) wire.LeaseID {
	id := wire.LeaseID(rand.Text())
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.leases == nil {
		t.leases = make(map[wire.LeaseID]heldLease[H])
	}
	t.leases[id] = heldLease[H]{holder, term, time.AfterFunc(term, func() { t.Release(id) })}
	return id
}

// Renew starts a new term for each lease in ids, and returns the ids of the leases that had already ended.
func (t *leaseTable[H]) Renew(ids []wire.LeaseID) (lost []wire.LeaseID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range ids {
		// If Stop reports false, the timer has fired and is about to call Release.
		if l, ok := t.leases[id]; ok && l.timer.Stop() {
			l.timer.Reset(l.term)
		} else {
			lost = append(lost, id)
		}
	}
	return lost
}

// Holder returns the holder of a lease that has not ended.
func (t *leaseTable[H]) Holder(id wire.LeaseID) (H, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, ok := t.leases[id]
	return l.holder, ok
}

// Holders returns the holders of all the leases that have not ended.
func (t *leaseTable[H]) Holders() (holders []H) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range t.leases {
		holders = append(holders, l.holder)
	}
	return holders
}

// Release ends a lease, if it is still held.
func (t *leaseTable[H]) Release(id wire.LeaseID) {
	t.mu.Lock()
	l, ok := t.leases[id]
	delete(t.leases, id)
	t.mu.Unlock()
	if ok {
		l.end()
	}
}

// ReleaseIf ends the leases whose holders match.
func (t *leaseTable[H]) ReleaseIf(matches func(H) bool) {
	t.mu.Lock()
	leases := maps.Clone(t.leases)
	t.mu.Unlock()
	for id, l := range leases {
		if matches(l.holder) {
			t.Release(id)
		}
	}
}

// ReleaseAll ends every lease.
func (t *leaseTable[H]) ReleaseAll() { t.ReleaseIf(func(H) bool { return true }) }

// Len returns the number of leases held.
func (t *leaseTable[H]) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.leases)
}

func (l heldLease[H]) end() {
	l.timer.Stop()
	l.holder.End()
}
