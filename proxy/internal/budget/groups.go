package budget

import (
	"cmp"
	"math"
	"slices"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// Multicasts describes the origin's groups that one relay hears.
type Multicasts struct {
	// Video is zero for the baseline scheme's channel, which the site hears for no video in particular.
	Video  video.Manifest
	IsLive bool
	// Rate returns what the groups bring at a time, without headers. It is called with the Link's mutex held.
	Rate func(time.Time) units.Rate
	// Breaker is what the link trips to take the relay out of the groups.
	Breaker *receive.Breaker
}

// Group is the link's record of some Multicasts.
type Group struct {
	Multicasts
	link     *Link
	claim    *Claim // the most valuable claim for its video; nil if there is none
	borrowed units.Rate
}

// stepShare is the share of its groups that a site leaves or rejoins in one step of the controller.
const stepShare = 0.25

// Hear puts groups under the link's control, until the result is closed. If the link has no room for them now, their
// breaker has been tripped on return.
func (l *Link) Hear(m Multicasts) *Group {
	l.mu.Lock()
	defer l.mu.Unlock()
	g := &Group{Multicasts: m, link: l}
	l.groups = append(l.groups, g)
	if now := time.Now(); g.rateSoon(now) > 0 && (!l.shortSince.IsZero() && !g.IsLive || l.hasNoRoomFor(g, 0, now)) {
		g.Breaker.Trip()
	}
	return g
}

// Close removes g from the link.
func (g *Group) Close() {
	l := g.link
	l.mu.Lock()
	defer l.mu.Unlock()
	l.groups = slices.DeleteFunc(l.groups, func(other *Group) bool { return other == g })
}

// rateSoon returns the highest rate that g brings before the controller could react.
func (g *Group) rateSoon(now time.Time) units.Rate {
	return OnTheWire(max(g.Rate(now), g.Rate(now.Add(video.InHand))))
}

// hasNoRoomFor reports whether g must not be heard, whatever is lost. That is so if it builds a quick reserve on a busy
// link, or if the groups that the site hears, with extra added, exceed the configured rate. The caller must hold mu.
func (l *Link) hasNoRoomFor(g *Group, extra units.Rate, now time.Time) bool {
	if g.Video.Rate > 0 && g.rateSoon(now) > 2*OnTheWire(g.Video.Rate) && l.isBusy(now) {
		return true
	}
	if !l.IsCapped() {
		return false
	}
	for _, heard := range l.groups {
		if !heard.Breaker.IsTripped() {
			extra += heard.rateSoon(now)
		}
	}
	return extra > scale(l.config.Rate, usableShare)
}

// chooseGroups leaves the least valuable groups if multicast floods the link, or if it crowds out what a player needs
// first. Otherwise it rejoins the most valuable groups whose relays have caught up. The caller must hold mu.
func (l *Link) chooseGroups(isFlooded, isCongested bool, now time.Time) {
	l.sortGroups()
	step := int(math.Ceil(stepShare * float64(len(l.groups))))

	left := 0
	for _, g := range slices.Backward(l.groups) {
		isHeard := !g.Breaker.IsTripped() && g.rateSoon(now) > 0
		if isHeard && (left < step && (isFlooded || isCongested && l.isInTheWay(g, now)) || l.hasNoRoomFor(g, 0, now)) {
			g.Breaker.Trip()
			left++
		}
	}
	if left > 0 || isFlooded {
		return
	}
	mustWait := make(map[*receive.Breaker]bool) // groups may share a breaker
	for _, g := range l.groups {
		if g.Breaker.IsTripped() && (l.isInTheWay(g, now) || l.lag.behind[g.Video.Version]) {
			mustWait[g.Breaker] = true
		}
	}
	for _, g := range l.groups {
		isReady := step > 0 && g.Breaker.IsTripped() && !mustWait[g.Breaker]
		if isReady && !l.hasNoRoomFor(g, g.rateSoon(now), now) && g.Breaker.Reset() {
			step--
		}
	}
}

// isInTheWay reports whether g takes from a short link what a starving player should have. Fetching instead would let
// g's viewers live on their reserves for a while. That is of no use once the starving viewers are those for whom there
// is no room, unless g runs ahead of its own viewers' need. The caller must hold mu.
func (l *Link) isInTheWay(g *Group, now time.Time) bool {
	switch c := g.claim; {
	case !l.meter.IsShort():
		return false
	case c == nil:
		return l.lag.starving < l.firstWaiting
	case c.priority >= min(l.lag.starving, l.firstWaiting):
		return true
	case g.IsLive:
		return false
	default:
		return l.lag.starving < l.firstWaiting || g.rateSoon(now) > scale(c.need, overtakeBy)
	}
}

// sortGroups puts the groups in the order of their videos' best claims. The caller must hold mu.
func (l *Link) sortGroups() {
	best := make(map[video.Version]*Claim)
	for _, c := range slices.Backward(l.claims) {
		best[c.Video.Version] = c
	}
	for _, g := range l.groups {
		g.claim = best[g.Video.Version]
	}
	priority := func(g *Group) int {
		if g.claim == nil {
			return math.MaxInt
		}
		return g.claim.priority
	}
	slices.SortStableFunc(l.groups, func(a, b *Group) int { return cmp.Compare(priority(a), priority(b)) })
}

// Borrow lets an on-demand relay hear up to maxStreams streams beyond what its viewers need, out of the part of the
// configured rate that nobody needs. It returns how many streams fit, and whether that is fewer than maxStreams. Each
// call replaces the last. A new viewer may take that rate at any time, so the relay must call Borrow often.
func (g *Group) Borrow(maxStreams int) (streams int, isShort bool) {
	l := g.link
	if !l.IsCapped() {
		return maxStreams, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	g.borrowed = 0
	spare, each := l.config.Rate-l.needed(), OnTheWire(g.Video.Rate)
	for _, other := range l.groups {
		spare -= other.borrowed
	}
	streams = max(0, min(maxStreams, int(spare/each)))
	g.borrowed = units.Rate(streams) * each
	return streams, streams < maxStreams
}

// needed returns the rate that all viewers need now. The caller must hold mu.
func (l *Link) needed() (sum units.Rate) {
	for _, c := range l.claims {
		sum += c.need
	}
	return sum
}
