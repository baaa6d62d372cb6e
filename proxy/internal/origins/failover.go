package origins

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
)

const (
	// evaluateInterval is how often Run reconsiders which origin to use. Reconsidering sends no request.
	evaluateInterval = 50 * time.Millisecond
	// If the origin in use is silent for busyTimeout plus two round trips, all origins are polled, and it has as long
	// again to answer the poll. Both waits must fit within the viewers' buffers. A site with no viewers can afford the
	// longer idleTimeout.
	busyTimeout = 250 * time.Millisecond
	idleTimeout = 2 * time.Second
	// pollPause is the pause after a poll that did not lead to a failover.
	pollPause = 250 * time.Millisecond
)

// Run checks the origins' health, and fails over and back between them, until ctx ends.
func (o *Origins) Run(ctx context.Context) {
	if len(o.all) == 1 {
		return
	}
	var checking sync.WaitGroup
	defer checking.Wait()
	for _, s := range o.all {
		checking.Go(func() { o.checkLoop(ctx, s) })
	}

	var traffic lastTraffic
	for wait.For(ctx, evaluateInterval) {
		inUse := o.current()
		if !o.seemsDown(inUse, &traffic) {
			if steady := o.failbackTarget(); steady != nil {
				o.config.Log.Info("moving to an origin that is steady again", "to", steady.daemon.URL())
				o.switchTo(steady)
			}
			continue
		}
		unansweredSince := inUse.daemon.Unanswered().Since
		next := o.poll(ctx, inUse)
		// Stay if the origin in use has answered any request during the poll, even if it did not answer the poll
		// itself.
		if next != inUse && o.seemsDown(inUse, &traffic) && !o.hasAnswered(inUse, unansweredSince) {
			o.config.Log.Warn("the origin is away; moving to another",
				"from", inUse.daemon.URL(), "to", next.daemon.URL(), "cause", o.markDown(inUse))
			o.switchTo(next)
		} else {
			wait.For(ctx, pollPause)
		}
	}
}

func (o *Origins) current() *origin {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.inUse
}

func (o *Origins) switchTo(next *origin) {
	o.mu.Lock()
	defer o.mu.Unlock()
	previous := o.inUse
	o.inUse, previous.library, previous.failbackCatalog = next, nil, nil
	clear(o.lastRequested)
	close(o.switched)
	o.switched = make(chan struct{})
	previous.daemon.Abandon()
}

// lastTraffic records the total bytes received from an origin, and when that total last changed.
type lastTraffic struct {
	bytes int64
	at    time.Time
}

// seemsDown reports whether origin s appears to have failed, and updates traffic. It sends nothing, and relies on the
// requests that the proxy makes anyway: a report each second, and repairs as soon as a stream stops. A late response
// does not count while other bytes still arrive, as they do on a full link. An origin that has lost its library counts
// as down.
func (o *Origins) seemsDown(s *origin, traffic *lastTraffic) bool {
	if bytes := o.bytesFrom(s); bytes != traffic.bytes {
		*traffic = lastTraffic{bytes: bytes, at: time.Now()}
	}
	if o.hasLostLibrary(s) {
		return true
	}
	unanswered := s.daemon.Unanswered()
	if unanswered.Since.IsZero() {
		return false
	}
	return unanswered.Failed || min(time.Since(unanswered.Since), time.Since(traffic.at)) > o.timeoutFor(s)
}

// hasAnswered reports whether origin s still has its library, and has answered a request since the caller read
// unansweredSince from its daemon.
func (o *Origins) hasAnswered(s *origin, unansweredSince time.Time) bool {
	return !o.hasLostLibrary(s) && !s.daemon.Unanswered().Since.Equal(unansweredSince)
}

func (o *Origins) hasLostLibrary(s *origin) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.isEmpty(s)
}

// bytesFrom returns a counter that grows while data arrives from origin s. Multicast is counted for all origins
// together, so it is left out while another origin is sending a live event.
func (o *Origins) bytesFrom(s *origin) int64 {
	o.mu.Lock()
	othersSend := slices.ContainsFunc(o.all, func(other *origin) bool {
		return other != s && !other.isDown() && other.hasEventUnderWay()
	})
	o.mu.Unlock()
	if othersSend {
		return int64(s.daemon.Received())
	}
	return int64(s.daemon.Received()) + o.config.MulticastReceived()
}

func (o *Origins) timeoutFor(s *origin) time.Duration {
	if o.config.Viewers() == 0 {
		return idleTimeout
	}
	return busyTimeout + 2*s.daemon.RoundTrips().Current
}

// poll checks all origins concurrently. It returns inUse if that origin answers, and otherwise the first in order that
// does. If none answers, the fault is more likely in the site's own link, so it returns inUse.
func (o *Origins) poll(ctx context.Context, inUse *origin) *origin {
	var checks sync.WaitGroup
	defer checks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	cancelAfterSilence := sync.OnceFunc(func() {
		o.awaitSilence(ctx, inUse)
		cancel()
	})

	answers := make(map[*origin]chan bool)
	for _, s := range o.all {
		answer := make(chan bool, 1)
		answers[s] = answer
		checks.Go(func() {
			answered := o.check(ctx, s)
			answer <- answered
			if answered {
				cancelAfterSilence()
			}
		})
	}
	if <-answers[inUse] {
		return inUse
	}
	for _, s := range o.all {
		if s != inUse && <-answers[s] {
			return s
		}
	}
	return inUse
}

// awaitSilence returns when no data has arrived from origin s for a whole timeout, or when ctx ends. An origin whose
// data still arrives may only be waiting for a TCP retransmission, as when the site's own link has just come back.
func (o *Origins) awaitSilence(ctx context.Context, s *origin) {
	for {
		before := o.bytesFrom(s)
		if !wait.For(ctx, o.timeoutFor(s)) || o.bytesFrom(s) == before {
			return
		}
	}
}

var errSilent = errors.New("it has fallen silent")

// markDown records that origin s has failed, so that it must be healthy for steadyAfter before the site fails back to
// it. It returns the cause of the failure.
func (o *Origins) markDown(s *origin) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	s.steadySince, s.failbackCatalog = time.Time{}, nil
	if s.problem == nil {
		s.problem = errSilent
	}
	return s.problem
}
