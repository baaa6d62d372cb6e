package budget

import (
	"context"
	"io"
	"math"
	"sync/atomic"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

// Rank says what a fetch is for.
type Rank int

// The ranks. Fetches for viewers go in the order of upstream.Urgency, and the others get what those leave.
const (
	Stream   Rank = iota // what a relay needs for a LAN stream, its repairs included
	Patch                // what a viewer asks for
	Download             // a plain download, which has no claim
	Fill                 // filling the cache, which nobody waits for
)

// Fetch writes ranges of a video to w, one after another.
func (l *Link) Fetch(ctx context.Context, rank Rank, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	request := upstream.Request{Video: m, Ranges: ranges, Bulk: rank >= Download, Background: rank == Fill}
	if !request.Bulk {
		return l.fetchForViewers(ctx, w, request)
	}
	return l.fetcher.Fetch(ctx, w, request)
}

// Repair is Fetch for packets that a relay has lost from the origin's stream. It may return upstream.ErrResent.
func (l *Link) Repair(
	ctx context.Context, w io.Writer, m video.Manifest, repair wire.Repair, ranges ...byterange.Range,
) error {
	return l.fetchForViewers(ctx, w, upstream.Request{Video: m, Ranges: ranges, Repair: repair})
}

// fetch is a fetch that viewers wait for. It counts the bytes that are written through it.
type fetch struct {
	to      io.Writer
	video   video.Manifest
	ranges  []byterange.Range
	began   time.Time
	written atomic.Int64
}

func (f *fetch) Write(p []byte) (int, error) {
	f.written.Add(int64(len(p)))
	return f.to.Write(p)
}

func (l *Link) fetchForViewers(ctx context.Context, w io.Writer, request upstream.Request) error {
	f := &fetch{to: w, video: request.Video, ranges: request.Ranges, began: time.Now()}
	request.Urgency = func(offset units.Bytes) upstream.Urgency {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.urgency(f.video.Version, offset, time.Now())
	}
	l.mu.Lock()
	l.fetches[f] = true
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.fetches, f)
	}()
	return l.fetcher.Fetch(ctx, f, request)
}

// urgency returns how urgent the byte at offset is. While a viewer has to wait, only the viewers of higher priority are
// served, and only as far as their reserves reach. The caller must hold mu.
func (l *Link) urgency(v video.Version, offset units.Bytes, now time.Time) upstream.Urgency {
	c, priority := l.claimFor(v, offset, now)
	u := upstream.Urgency{Due: now, Priority: priority}
	if c != nil {
		u.Due = c.due(offset, now)
	}
	u.Yields = l.firstWaiting < math.MaxInt && (priority >= l.firstWaiting || u.Due.Sub(now) > schedule.MaxInHand)
	return u
}

// claimFor returns the claim whose player needs the byte at offset first, and the highest priority of all that need it.
// If every player seems to have passed the byte, it returns the one that did so last. It returns nil if the video has
// no claim. The caller must hold mu.
func (l *Link) claimFor(v video.Version, offset units.Bytes, now time.Time) (first *Claim, priority int) {
	var last *Claim
	priority = math.MaxInt
	for _, c := range l.claims {
		if c.Video.Version != v {
			continue
		}
		switch due := c.due(offset, now); {
		case offset >= c.Offset && now.Sub(due) < upstream.UrgentWithin:
			priority = min(priority, c.priority)
			if first == nil || due.Before(first.due(offset, now)) {
				first = c
			}
		case last == nil || due.After(last.due(offset, now)):
			last = c
		}
	}
	if first == nil && last != nil {
		return last, last.priority
	}
	return first, priority
}

// lag says how the fetches for viewers are keeping up.
type lag struct {
	behind map[video.Version]bool // the videos that have a fetch which is taking long
	// starving is the highest priority of a player that will soon run out because such a fetch is slower than it plays.
	// It is math.MaxInt if there is none.
	starving int
}

// measureLag looks at the fetches that are taking long. It also holds back the players that have reached a byte which
// has not come. The caller must hold mu.
func (l *Link) measureLag(roundTrips upstream.RoundTrips, now time.Time) lag {
	limit := upstream.StuckTime(roundTrips.Base)
	// Behind a rival's queue a connection is slow to start, and leaving groups would only give way to the rival.
	slowStart := upstream.StuckTime(roundTrips.Base + roundTrips.Queueing())
	found := lag{behind: make(map[video.Version]bool), starving: math.MaxInt}
	for f := range l.fetches {
		_, rest := byterange.Cut(f.ranges, units.Bytes(f.written.Load()))
		if now.Sub(f.began) <= limit || len(rest) == 0 {
			continue
		}
		found.behind[f.video.Version] = true
		next := rest[0].From
		c, priority := l.claimFor(f.video.Version, next, now)
		if c == nil {
			continue
		}
		inHand := c.due(next, now).Sub(now)
		losesGround := now.Sub(f.began) > slowStart+c.due(next, now).Sub(c.due(f.ranges[0].From, now))
		if losesGround && inHand < upstream.UrgentWithin {
			found.starving = min(found.starving, priority)
		}
		if inHand < 0 {
			l.holdBack(c, next, now)
		}
	}
	return found
}

// holdBack records that c's player waits at offset, and so do the players of the same video that have come as far. The
// caller must hold mu.
func (l *Link) holdBack(c *Claim, offset units.Bytes, now time.Time) {
	behind := now.Sub(c.due(offset, now))
	for _, other := range l.claims {
		if other.Video.Version != c.Video.Version {
			continue
		}
		late := now.Sub(other.due(offset, now))
		if late < 0 || late > behind {
			continue
		}
		other.Started = other.Started.Add(late)
		if !l.meter.IsShort() && !l.isSilent() { // a moment's delay is not worth a word
			continue
		}
		if other.lastWaited = now; other.waitingSince.IsZero() {
			other.waitingSince = now
			l.stopped++
		}
	}
}
