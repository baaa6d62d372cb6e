package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
)

// ErrNothingAsked is returned by an attempt that had nothing to request. Retrier.Do then returns nil, but does not
// take the attempt as evidence that the outage is over.
var ErrNothingAsked = errors.New("nothing to ask for")

// Retrier retries requests to a daemon. The goroutines that share it also share one outage timer. The zero value is
// ready to use, and is safe for concurrent use.
type Retrier struct {
	mu                        sync.Mutex // guards the fields below
	firstFailure, lastFailure time.Time  // of the current outage
	warnedAt                  time.Time
	refusal                   error // the most recent HTTP error response
	refusedAt                 time.Time
}

// Do calls attempt, with exponential backoff, until it succeeds, it fails with an error that is wire.Final, or the
// outage has lasted for RetryTimeout. A full link is no outage, so Do waits for that as long as it takes.
func (p *Retrier) Do(ctx context.Context, log *slog.Logger, attempt func() error) error {
	var failingSince time.Time // per call, because other goroutines' requests may succeed while this one keeps failing
	for backoff := (wait.Backoff{Min: minRetry, Max: maxRetry}); ; {
		err := attempt()
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case errors.Is(err, ErrNothingAsked):
			return nil
		case wire.Final(err):
			return err
		case failingSince.IsZero() || wire.IsFull(err):
			failingSince = time.Now()
		}
		if outage := p.record(err, failingSince, log); err == nil {
			return nil
		} else if cause := p.cause(err); outage > RetryTimeout && !wire.IsFull(cause) {
			return fmt.Errorf("gave up after %v: %w", RetryTimeout, cause)
		}
		if !wait.For(ctx, backoff.Jittered()) {
			return context.Cause(ctx)
		}
	}
}

// record updates the outage with an attempt's result, and returns how long the outage has lasted. failingSince is the
// time of the caller's own first failure.
func (p *Retrier) record(err error, failingSince time.Time, log *slog.Logger) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.lastFailure = time.Time{}
		return 0
	}
	if time.Since(p.lastFailure) > 2*timeout || wire.IsFull(err) {
		p.firstFailure = time.Now()
	}
	p.lastFailure = time.Now()
	if wire.StatusOf(err) != 0 {
		p.refusal, p.refusedAt = err, p.lastFailure
	}
	outage := max(time.Since(p.firstFailure), time.Since(failingSince))
	if outage > time.Second && time.Since(p.warnedAt) > RetryTimeout {
		p.warnedAt = time.Now()
		log.Warn("cannot fetch; trying again", "for", RetryTimeout, "error", err)
	}
	return outage
}

// cause returns the error to report on giving up, given the last attempt's error. It includes the daemon's own recent
// error message where there is one. A daemon cannot send a message once it has begun a response, which it can only
// truncate. Also, the last attempt of a long outage may have failed for a different reason than the others.
func (p *Retrier) cause(last error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case errors.Is(last, io.ErrUnexpectedEOF) && time.Since(p.refusedAt) < 2*RetryTimeout:
		return p.refusal
	case wire.StatusOf(last) == 0 && !p.refusedAt.Before(p.firstFailure):
		return fmt.Errorf("%w; before that: %v", last, p.refusal) //nolint:errorlint // its status is stale
	}
	return last
}
