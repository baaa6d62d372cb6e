package receive

import (
	"context"
	"math/rand/v2"
	"time"

	"patchcast/internal/video"
	"patchcast/multicast"
)

const (
	// checkInterval is how often a subscription looks at its stream, give or take a half.
	checkInterval = time.Second
	// Until some kind of join is known to work, it looks every quickCheck, and doubts a join after quickSilence.
	quickCheck   = 150 * time.Millisecond
	quickSilence = 300 * time.Millisecond
	// A stream that stays silent is asked for anew, in case the daemon's way here has changed: after firstRetry, and
	// then twice as long each time, up to lastRetry.
	firstRetry = 6 * time.Second
	lastRetry  = time.Minute
)

// watch is what a subscription remembers of a silence.
type watch struct {
	retryAt   time.Time // zero while the stream is heard
	retryWait time.Duration
}

// isTimeToRetry is for each look at a silent stream.
func (w *watch) isTimeToRetry(now time.Time) bool {
	if now.Before(w.retryAt) {
		return false
	}
	isFirstLook := w.retryAt.IsZero()
	w.retryWait = max(firstRetry, min(2*w.retryWait, lastRetry))
	w.retryAt = now.Add(w.retryWait)
	return !isFirstLook
}

// triesJoin reports whether the group is joined in a way that has yet to be seen to work.
func (s *Subscription) triesJoin() bool {
	return s.held.tuner != nil && s.held.tuner.isJoined() && s.joinKind() == ""
}

func (s *Subscription) joinKind() multicast.JoinKind {
	return s.upstream.Multicast.JoinKind(s.held.lease.Stream.Source)
}

func (s *Subscription) untilCheck() time.Duration {
	if silence, _ := s.receiver.hearing(); s.triesJoin() && silence < logSilenceAfter {
		return quickCheck
	}
	return checkInterval/2 + rand.N(checkInterval)
}

// check lets go of a stream that is over or may not be heard, and sees to one that is silent.
func (s *Subscription) check(ctx context.Context) {
	if !s.held.hasStream() || s.next != nil {
		return
	}
	switch silence, hears := s.receiver.hearing(); {
	case s.streamIsOver():
		s.drop()
	case !s.held.stream.Packets.Empty() && s.receiver.stream().Packets.Empty():
		s.next = &nextLease{at: s.receiver.need()} // it has turned out to be behind the need
	case !s.upstream.mayJoin():
		s.planResume()
		s.drop()
	case hears:
		s.watch = watch{}
		s.held.lease.Daemon.NoteJoin(s.joinKind())
	case silence > quickSilence && s.hasMoved():
		s.log.Info("the way to the daemon has changed, so joining anew", "to", s.held.lease.Daemon)
		s.held.lease.Daemon.Close() // its idle connections may be from an address that has gone
		s.planResume()
	case silence > logSilenceAfter && s.watch.isTimeToRetry(time.Now()):
		s.planResume()
	case silence > logSilenceAfter:
		// A switch with no querier forgets its members, and hears of them again only when they join.
		s.held.tuner.rejoin()
		s.held.lease.Daemon.Renew(ctx) // or it may be the daemon that has forgotten
	case silence > quickSilence && s.triesJoin():
		s.held.tuner.rejoin()
	}
}

// hasMoved reports whether the daemon is now reached by another path than the group was joined on.
func (s *Subscription) hasMoved() bool {
	path, err := s.upstream.Path()
	return err == nil && path != s.held.tuner.path
}

// streamIsOver reports whether the stream can bring nothing more. A long patch can outlast it, and needs neither the
// group nor the lease.
func (s *Subscription) streamIsOver() bool {
	if s.held.onDemand() {
		return s.hasSteadyNeed() && s.receiver.hasAllFrom(s.receiver.need().Packets.From)
	}
	if s.receiver.config.Video.Live { // the stream of an event's past runs on into what the viewer has had live
		return s.receiver.hasAllFrom(s.held.stream.Packets.From)
	}
	return time.Since(s.held.stream.End()) > video.InHand
}
