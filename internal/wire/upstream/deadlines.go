package upstream

import "time"

// Every deadline for a request derives from timeout. A viewer's request passes through a proxy to the origin, so each
// hop gives up a little sooner than the one before it. The viewer then learns the true cause, and does not blame the
// proxy for a silent origin.
const (
	// timeout is how long a daemon may be silent before a request fails.
	timeout = 5 * time.Second
	// AnswerWithin is the longest that a proxy may take to respond to a request for a lease, data or hashes.
	AnswerWithin = timeout * 9 / 10
	// RelayTimeout is a proxy's timeout for its origin.
	RelayTimeout = timeout * 8 / 10

	// stuckAfter, plus a few round trips, is how long a request may bring nothing before it counts as stuck. It is just
	// long enough for TCP's own first retransmission, after 200 ms.
	stuckAfter = timeout / 20
	// minRetry and maxRetry bound the backoff between the attempts at a request that fails.
	minRetry, maxRetry = timeout / 200, timeout / 10

	// busyTimeout is how long a request is retried while a front end answers that it is busy.
	busyTimeout = 2 * timeout
	// RetryTimeout is how long a video in progress keeps retrying a daemon that fails.
	RetryTimeout = 6 * timeout
	// eventTimeout is that time for a live event. It is long enough for the origin's host to reboot.
	eventTimeout = 6 * RetryTimeout
)

// StuckTime returns how long a request over a path with the given round-trip time may bring nothing before it counts as
// stuck.
func StuckTime(roundTrip time.Duration) time.Duration { return stuckAfter + 3*roundTrip }
