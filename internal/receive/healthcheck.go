package receive

import (
	"context"
	"math/rand/v2"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/multicast"
)

const (
	// checkInterval is how often a subscription checks the health of its stream, before a jitter of ±50%.
	checkInterval = time.Second
	// Until some multicast.JoinKind is known to work, the subscription checks every quickCheck, and rejoins after
	// quickSilence without a packet.
	quickCheck   = 150 * time.Millisecond
	quickSilence = 300 * time.Millisecond
	// If a stream stays silent, the subscription requests a new lease, in case the daemon's route to this host has
	// changed. Retries use exponential backoff, from firstRetry up to maxRetry.
	firstRetry = 6 * time.Second
	maxRetry   = time.Minute
)

// silenceBackoff is the exponential backoff for lease requests while a stream is silent.
type silenceBackoff struct {
	retryAt time.Time // zero while the stream is arriving
	backoff wait.Backoff
}

// isTimeToRetry is called at each check of a silent stream, and reports whether to request a new lease. The first call
// only starts the backoff.
func (b *silenceBackoff) isTimeToRetry(now time.Time) bool {
	if now.Before(b.retryAt) {
		return false
	}
	isFirstCheck := b.retryAt.IsZero()
	if isFirstCheck {
		b.backoff = wait.Backoff{Min: firstRetry, Max: maxRetry}
	}
	b.retryAt = now.Add(b.backoff.Next())
	return !isFirstCheck
}

// joinIsUnconfirmed reports whether a group is joined, but no kind of join is yet known to work for its source.
func (s *Subscription) joinIsUnconfirmed() bool {
	return s.current.groups != nil && s.current.groups.isJoined() && s.joinKind() == ""
}

func (s *Subscription) joinKind() multicast.JoinKind {
	return s.upstream.Multicast.JoinKind(s.current.lease.Stream.Source)
}

func (s *Subscription) untilCheck() time.Duration {
	if silence, _ := s.receiver.streamHealth(); s.joinIsUnconfirmed() && silence < logSilenceAfter {
		return quickCheck
	}
	return onGrid(checkInterval/2 + rand.N(checkInterval))
}

// check is the periodic health check. It leaves a stream that has ended, replaces a stream
// that is too far behind, and tries to recover a stream that is silent.
func (s *Subscription) check(ctx context.Context) {
	if s.hasAll() {
		s.drop()
	}
	if s.next == nil && s.upstream.IsRelay {
		s.checkRelay(time.Now())
	} else if s.next == nil && !s.hasAll() {
		s.checkViewer(time.Now())
	}
	if !s.current.hasStream() || s.next != nil {
		return
	}
	switch silence, hears := s.receiver.streamHealth(); {
	case s.streamIsOver():
		s.leaveStream()
	case !s.current.stream.Packets.Empty() && s.receiver.arriving().Stream.Packets.Empty():
		s.next = &nextLease{at: s.receiver.need()} // the receiver dropped the stream for lagging behind the deadlines
	case hears:
		s.backoff = silenceBackoff{}
		s.current.lease.Daemon.NoteJoin(s.joinKind())
	case silence > quickSilence && s.pathChanged():
		s.log.Info("the way to the daemon has changed, so joining anew", "to", s.current.lease.Daemon)
		s.current.lease.Daemon.Close() // idle connections may be bound to a local address that no longer exists
		s.planResume()
	case silence > logSilenceAfter && s.backoff.isTimeToRetry(time.Now()):
		s.planResume()
	case silence > logSilenceAfter:
		// A snooping switch with no IGMP querier expires group memberships, and relearns them only from a new join.
		s.current.groups.rejoin()
		s.current.lease.Daemon.Renew(ctx) // in case the daemon has lost the lease
	case silence > quickSilence && s.joinIsUnconfirmed():
		s.current.groups.rejoin()
	}
}

// pathChanged reports whether the path to the daemon differs from the path on which the groups were joined.
func (s *Subscription) pathChanged() bool {
	path, err := s.upstream.Path()
	return err == nil && path != s.current.groups.path
}

// hasAll reports whether the receiver has everything that it needs.
func (s *Subscription) hasAll() bool {
	return s.hasSteadyNeed() && s.receiver.hasAllFrom(s.receiver.need().Packets.From)
}

// streamIsOver reports whether a stream with a schedule has nothing more to deliver. A long patch can outlast it.
func (s *Subscription) streamIsOver() bool {
	if s.current.onDemand() {
		return false
	}
	// A stream of an event's recorded part runs on into blocks that were received live.
	hasEnded := s.receiver.config.Video.Live || time.Since(s.current.stream.End()) > video.InHand
	return hasEnded && s.receiver.hasAllFrom(max(s.current.stream.Packets.From, s.receiver.floor()))
}
