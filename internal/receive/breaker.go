package receive

import (
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
)

// A tripped Breaker stays open for minOpen. That time doubles, up to maxOpen, whenever the breaker trips again within
// minOpen of being reset.
const minOpen, maxOpen = 2 * time.Second, time.Minute

// Breaker is a circuit breaker (RFC 8084) for one subscription. Multicast does not slow down for a link that is short,
// and TCP does. So while the breaker is tripped, the receiver leaves its groups and fetches everything. A Breaker is
// safe for concurrent use, and a nil one never trips.
type Breaker struct {
	mu        sync.Mutex    // guards the fields below
	changed   chan struct{} // closed and replaced at each change
	isTripped bool
	since     time.Time // the last change
	openFor   time.Duration
	backoff   wait.Backoff
}

// NewBreaker returns a breaker that is not tripped.
func NewBreaker() *Breaker {
	return &Breaker{changed: make(chan struct{}), backoff: wait.Backoff{Min: minOpen, Max: maxOpen}}
}

// IsTripped reports whether the receiver must stay out of its groups.
func (b *Breaker) IsTripped() bool {
	isTripped, _ := b.State()
	return isTripped
}

// State returns the result of IsTripped, and a channel that is closed when that changes.
func (b *Breaker) State() (isTripped bool, changed <-chan struct{}) {
	if b == nil {
		return false, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.isTripped, b.changed
}

// Trip takes the receiver out of its groups.
func (b *Breaker) Trip() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.isTripped {
		return
	}
	if time.Since(b.since) > 5*minOpen {
		b.backoff.Reset()
	}
	b.isTripped, b.since, b.openFor = true, time.Now(), b.backoff.Next()
	b.signal()
}

// Reset lets the receiver join its groups again, if the breaker has been open for long enough. It reports whether that
// has changed anything.
func (b *Breaker) Reset() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.isTripped || time.Since(b.since) < b.openFor {
		return false
	}
	b.isTripped, b.since = false, time.Now()
	b.signal()
	return true
}

func (b *Breaker) signal() {
	close(b.changed)
	b.changed = make(chan struct{})
}
