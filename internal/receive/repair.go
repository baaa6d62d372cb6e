package receive

import (
	"context"
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

const (
	// resendWait is how long a receiver waits for a multicast repair, after the daemon has replied that it sent one.
	resendWait = 40 * time.Millisecond
	// A receiver accepts multicast repairs for at most resendRounds rounds and resendTimeout, and then falls back to
	// unicast. It goes on for as long as each round delivers some packets.
	resendRounds  = 3
	resendTimeout = 120 * time.Millisecond
	// logSilenceAfter is how long a stream must be silent before a warning is logged.
	logSilenceAfter = 2 * time.Second
)

// repairing is the job that recovers packets which the stream should have delivered by now.
type repairing struct{ receiver *Receiver }

func (j repairing) due(now time.Time) []packets {
	j.logSilence(now)
	j.receiver.reception.RepairByStripes(j.receiver.asksParity)
	return j.receiver.reception.Overdue(now)
}

func (j repairing) idleTime(now time.Time, floor video.Packet) time.Duration {
	return j.receiver.reception.RepairIdleTime(now, floor)
}

// wakeDelay allows for reordering, and adds jitter to suppress duplicate requests. When many receivers lose the same
// packet, the first request triggers a multicast repair, and the other receivers then need not ask.
func (repairing) wakeDelay() time.Duration { return schedule.Reorder + rand.N(tick) }

// fetch requests lost packets. The daemon may multicast the repair, since other receivers may have losses too. If that
// multicast is also lost, fetch retries, and finally falls back to getting the packets over HTTP.
func (j repairing) fetch(ctx context.Context, q *request, ranges []byterange.Range) error {
	r := j.receiver
	wanted := slices.Clone(q.pending)
	if wait := j.suppressionDelay(); wait > 0 {
		sleep(ctx, wait)
		ranges = q.reassign(wanted)
	}
	began := time.Now()
	progressed := false
	for round := 0; len(ranges) > 0; round++ {
		missingBefore := byterange.Total(ranges)
		acceptsMulticast := round < resendRounds && time.Since(began) < resendTimeout || progressed
		repair, asked := j.prepare(q, acceptsMulticast)
		if len(asked) == 0 {
			return nil
		}
		err := r.config.Source.Repair(ctx, q, r.config.Video, repair, asked...)
		if !errors.Is(err, upstream.ErrResent) {
			j.recordAnswer(err)
			return err
		}

		sleep(ctx, resendWait)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		ranges = q.reassign(wanted)
		progressed = byterange.Total(ranges) < missingBefore
	}
	return nil
}

// suppressionDelay returns how long to wait before requesting parity, so that receivers who joined the stream earlier
// ask first. The first eight listeners ask immediately, and each further step of delay doubles the number that may have
// asked. However large the audience, the repair for a few requests arrives before most receivers would send theirs.
func (j repairing) suppressionDelay() time.Duration {
	const first, step, maxSteps = 8, 20 * time.Millisecond, 8
	r := j.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current.lease == nil || !r.asksParity || !r.reception.Hears(time.Now()) {
		return 0
	}
	return step * time.Duration(min(bits.Len(uint(max(0, r.current.lease.Stream.Listeners)/first)), maxSteps))
}

// prepare narrows q to the packets that buffered parity cannot replace. It returns their byte ranges, and a wire.Repair
// that says whether the daemon may reply by multicast or with parity. The zero wire.Repair asks for unicast.
func (j repairing) prepare(q *request, acceptsMulticast bool) (wire.Repair, []byterange.Range) {
	r := j.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	short, paritySuffices := r.shortfall(q.pending)
	ranges := q.narrow(short)

	if r.current.lease == nil || r.isDeaf() || !acceptsMulticast {
		return wire.Repair{}, ranges
	}
	return wire.Repair{Lease: r.current.lease.ID, Parity: paritySuffices && r.asksParity}, ranges
}

// recordAnswer draws a conclusion about a silent stream from the daemon's answer to a repair. A daemon whose stream is
// late waits for the stream, or says that its link is full. If it sends the data instead, the stream has gone out and
// has not arrived.
func (j repairing) recordAnswer(err error) {
	r := j.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	switch now := time.Now(); {
	case wire.IsFull(err):
		r.excusedAt = now
	case err == nil && !r.reception.Hears(now) && !r.isExcused():
		r.deafAt = now
	}
}

// isDeaf reports whether the stream is known not to arrive, so that a multicast repair would not either. The caller
// must hold mu.
func (r *Receiver) isDeaf() bool {
	now := time.Now()
	return !r.deafAt.IsZero() && r.reception.Unheard(now) > now.Sub(r.deafAt)
}

// logSilence updates the receiver's silence, and logs when the stream falls silent and when it resumes. The caller must
// hold the receiver's mu.
func (j repairing) logSilence(now time.Time) {
	r := j.receiver
	wasSilent := r.silence > logSilenceAfter
	if r.isExcused() || r.eventHasEnded() {
		r.excusedAt = now
	}
	r.silence = min(max(r.silence, r.reception.Silent(now)), now.Sub(r.excusedAt))
	if r.reception.Hears(now) {
		r.silence = 0
	}
	switch isSilent := r.silence > logSilenceAfter; {
	case isSilent && !wasSilent:
		r.config.Log.Warn("multicast does not arrive, so trying by unicast: " +
			"if the video plays and this lasts, patchcast doctor on this host finds out why")
	case wasSilent && !isSilent:
		r.config.Log.Info("multicast arrives again")
	}
}
