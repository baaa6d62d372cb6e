package budget

import (
	"fmt"
	"math"
	"slices"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Viewer describes the viewer whom a claim is for.
type Viewer struct {
	Who   string
	Video video.Manifest
	Curve video.Curve
	// The viewer's player started at the byte Offset at the time Started.
	Offset  units.Bytes
	Started time.Time
	Speed   float64 // default: 1
	// Edge is set if the viewer follows the newest blocks of an event.
	Edge *video.Edge
	// Shares means that the viewer joins a running stream, and needs the link only until it has caught up with that.
	Shares bool
	// HasBegun means that the viewer is playing already, and so must not be refused.
	HasBegun bool
	// Holds reports whether the site holds a block. It is called with the Link's mutex held.
	Holds func(video.Manifest, video.Block) bool
}

// Claim is one viewer's demand on the link.
type Claim struct {
	link *Link

	// link.mu guards the fields below. Started moves later whenever the player has to wait.
	Viewer
	priority int         // see upstream.Urgency
	until    units.Bytes // from this offset on, the video crosses the link for a viewer who is further ahead
	// made and madeAtEdge are the time of the claim, and where an event's edge was then.
	made         time.Time
	madeAtEdge   units.Bytes
	need         units.Rate // the rate that the viewer needs now
	room         units.Rate // what the claims of higher priority left of the link, when its capacity was last known
	waitingSince time.Time  // zero unless the player has run out lately
	lastWaited   time.Time
}

// Claim adds a viewer's claim, which the caller must release. It refuses only a new viewer who shares nothing, and who
// does not fit the configured rate. A live event displaces stored videos.
func (l *Link) Claim(v Viewer) (*Claim, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	v.Speed = max(1, v.Speed)
	c := &Claim{link: l, Viewer: v, until: v.Video.Size, made: now, room: math.MaxInt64}
	if c.isLive() {
		c.madeAtEdge = c.edge()
	}
	c.until = l.catchesUpAt(c, now)
	if l.IsCapped() && !v.HasBegun && c.leads() && !l.admits(c, now) {
		l.recordRefusal(v, now)
		return nil, l.refusal(c)
	}
	// A viewer who seeks, or goes on after a pause, takes a new claim before it gives up the old one, and keeps its
	// place.
	isOwn := func(other *Claim) bool { return other.Who == v.Who && c.isAlike(other) }
	c.priority = slices.IndexFunc(l.claims, isOwn)
	if !v.HasBegun || c.priority < 0 {
		c.priority = len(l.claims)
	}
	l.claims = slices.Insert(l.claims, c.priority, c)
	return c, nil
}

// SetCurve replaces the curve by which the claim follows its player.
func (c *Claim) SetCurve(curve video.Curve) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	c.Curve = curve
}

// Release ends the claim. The next viewer of the same video takes over what it was bringing for both.
func (c *Claim) Release() {
	l := c.link
	l.mu.Lock()
	defer l.mu.Unlock()
	at := slices.Index(l.claims, c)
	l.claims = slices.Delete(l.claims, at, at+1)
	if next := slices.IndexFunc(l.claims, c.isFollowedBy); next >= 0 && c.leads() {
		heir := l.claims[next]
		heir.until = c.until
		l.claims = slices.Insert(slices.Delete(l.claims, next, next+1), min(at, next), heir)
	}
}

// leads reports whether the rest of the video crosses the link for this viewer.
func (c *Claim) leads() bool { return c.until == c.Video.Size }

func (c *Claim) isAlike(other *Claim) bool {
	return other.Video.Version == c.Video.Version && other.isLive() == c.isLive()
}

func (c *Claim) isFollowedBy(other *Claim) bool { return c.isAlike(other) && !other.leads() }

// catchesUpAt returns the value for c.until: the position of the nearest viewer ahead, if c shares that viewer's stream
// or the site still holds what that viewer has played. The caller must hold mu.
func (l *Link) catchesUpAt(c *Claim, now time.Time) units.Bytes {
	m, from, until := c.Video, c.playhead(now), c.Video.Size
	for _, other := range l.claims {
		switch ahead := other.playhead(now); {
		case !c.isAlike(other):
		case c.isLive():
			return 0
		case c.Shares && other.leads():
			until = min(until, max(from, ahead))
		case ahead >= from && c.Holds(m, m.BlockAt(from)) && c.Holds(m, m.BlockAt(min(ahead, m.Size-1))):
			until = min(until, ahead)
		}
	}
	return until
}

// playhead returns the offset that the player will have reached at t.
func (c *Claim) playhead(t time.Time) units.Bytes {
	return c.Curve.OffsetAt(c.Curve.TimeAt(c.Offset) + units.Seconds(c.Speed*t.Sub(c.Started).Seconds()))
}

// due returns when the player needs the byte at offset.
func (c *Claim) due(offset units.Bytes, now time.Time) time.Time {
	if !c.isLive() {
		return c.Started.Add(units.Seconds((c.Curve.TimeAt(offset) - c.Curve.TimeAt(c.Offset)).Seconds() / c.Speed))
	}
	// An event has no curve. Its player stays as far behind the edge as it was, plus the time that it has waited.
	playTime := func(n units.Bytes) time.Duration { return c.meanRate().Time(n) }
	delay := playTime(c.madeAtEdge-c.Offset) + c.Started.Sub(c.made)
	return now.Add(delay - playTime(c.edge()-offset))
}

func (c *Claim) isLive() bool { return c.Edge != nil }

// edge returns how far the event has got.
func (c *Claim) edge() units.Bytes {
	has, _ := c.Edge.Now()
	return max(c.Video.Recorded, c.Video.BlockBytes(has.To()).From)
}

// meanRate returns the video's mean rate on the wire.
func (c *Claim) meanRate() units.Rate { return OnTheWire(c.Video.MeanRate()) }

// needAt returns the rate that the link must carry for what is played at t. That is averaged over the time that a
// reserve evens out.
func (c *Claim) needAt(t time.Time) units.Rate {
	m, at := c.Video, c.playhead(t)
	switch {
	case c.isLive() && c.leads():
		return c.meanRate()
	case at >= min(c.until, m.Known()) || c.Holds(m, m.BlockAt(at)):
		return 0
	}
	around := span.Of(c.playhead(t.Add(-schedule.MaxInHand)), c.playhead(t.Add(schedule.MaxInHand)))
	lasts := max(c.Curve.TimeAt(around.To)-c.Curve.TimeAt(around.From), time.Millisecond)
	return OnTheWire(units.Rate(8 * c.Speed * float64(around.Len()) / lasts.Seconds()))
}

// admits reports whether c fits the configured rate beside the claims that it does not outrank. It looks ahead, since a
// viewer needs the link only once the prefix has played. The caller must hold mu.
func (l *Link) admits(c *Claim, now time.Time) bool {
	const samples = 32
	step := c.Curve.TimeAt(c.Video.Known()) / samples
	for i := range samples {
		t := now.Add(time.Duration(i) * step)
		load := c.needAt(t)
		if load == 0 {
			continue
		}
		for _, other := range l.claims {
			if (other.isLive() || !c.isLive()) && !l.replaces(c.Video, other.Video) {
				load += other.needAt(t)
			}
		}
		if load > scale(l.config.Rate, usableShare) {
			return false
		}
	}
	return true
}

func (l *Link) refusal(c *Claim) error {
	cause := fmt.Sprintf("too little of its %v is free; try again later", l.config.Rate)
	if c.meanRate() > scale(l.config.Rate, usableShare) {
		cause = fmt.Sprintf("the proxy's --wan-rate of %v leaves too little to spare", l.config.Rate)
	}
	return wire.Fullf("the site's link is full: %q needs %v, and %s", c.Video.ID, c.meanRate(), cause)
}

// Carries reports whether any claim is for version v.
func (l *Link) Carries(v video.Version) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.claims, func(c *Claim) bool { return c.Video.Version == v })
}
