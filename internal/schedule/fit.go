package schedule

import (
	"time"

	"patchcast/internal/video"
)

const (
	// maxLag is how far a stream may run behind a receiver's need and still be shared. The lag reduces the receiver's
	// buffer (video.InHand).
	maxLag = 300 * time.Millisecond
	// maxResumeLead is how far ahead of a lost stream another stream may be and still replace it.
	maxResumeLead = 2 * time.Second
)

// Fit returns the index of the best stream for a receiver that needs packet from at now, or -1 if none fits. The best
// stream is the one that is least far ahead, because the gap must be fetched as a patch. If resume is set, the receiver
// lost a stream and had no gap, so the stream must be within maxResumeLead.
func Fit(streams []Stream, from video.Packet, resume bool, now time.Time) int {
	best, bestAhead := -1, time.Duration(0)
	for i, s := range streams {
		ahead := now.Sub(s.Due(from))
		isInRange := ahead >= -maxLag && (!resume || ahead <= maxResumeLead)
		if isInRange && now.Before(s.End()) && (best < 0 || ahead < bestAhead) {
			best, bestAhead = i, ahead
		}
	}
	return best
}

// Resumed returns a cycle that reaches packet at at the time now. Its threshold is zero, so it admits no viewer who
// starts from the beginning.
func Resumed(m video.Manifest, at video.Packet, now time.Time, reserve Reserve) Cycle {
	c := Cycle{Video: m, Opened: now, Margins: RealMargins(), Reserve: reserve}
	c.Opened = now.Add(-c.Playing().Due(at).Sub(now))
	return c
}

// Trails reports whether s would deliver packet p too late for the receiver's schedule. Lag that only uses up the
// reserve (the extra buffer) does not count, because such a stream is still worth sharing.
func (s Stream) Trails(need Stream, p video.Packet) bool {
	if s.Packets.Empty() || need.Packets.Empty() {
		return false
	}
	return s.Due(p).Sub(need.Due(p).Add(need.Reserved(p))) > 2*maxLag
}

// IsOvertakenBy reports whether the receiver's schedule has caught up with s, and is now too far ahead to use it. This
// happens when a player plays faster than the play rate.
func (s Stream) IsOvertakenBy(need Stream, now time.Time) bool {
	at := need.Next(now)
	return at >= s.Packets.From && s.Trails(need, at)
}
