// Package wait provides a cancellable sleep, a wake-up signal and an exponential backoff, for code that runs in real
// time.
package wait

import (
	"context"
	"math/rand/v2"
	"time"
)

// For sleeps for d, or until ctx ends. It returns false if ctx has ended.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// Notify signals c without blocking. If c has a buffer and a signal is already pending, the two are coalesced.
func Notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Backoff is an exponential backoff. It is not safe for concurrent use.
type Backoff struct {
	Min, Max time.Duration
	last     time.Duration
}

// Next returns the next delay, which is Min at first and then doubles, up to Max.
func (b *Backoff) Next() time.Duration {
	b.last = max(b.Min, min(2*b.last, b.Max))
	return b.last
}

// Jittered is Next with a jitter of ±50%, for callers that may all have failed at the same time.
func (b *Backoff) Jittered() time.Duration {
	delay := b.Next()
	return delay/2 + rand.N(delay)
}

// Reset makes the next delay Min again.
func (b *Backoff) Reset() { b.last = 0 }
