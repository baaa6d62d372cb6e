package budget

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

// maxListed is how many viewers the status lists as waiting, and how many as refused.
const maxListed = 20

// A viewer who is refused again within retryWindow is still trying, and is not counted again. At most maxTurnedAway
// viewers are remembered.
const retryWindow, maxTurnedAway = time.Minute, 1000

type turnedAway struct {
	who, video string
	at         time.Time
}

// recordRefusal counts, logs and lists a viewer who was refused. The caller must hold mu.
func (l *Link) recordRefusal(v Viewer, now time.Time) {
	before := len(l.turnedAway)
	l.turnedAway = slices.DeleteFunc(l.turnedAway, func(t turnedAway) bool {
		return t.who == v.Who && t.video == v.Video.ID && now.Sub(t.at) < retryWindow
	})
	if len(l.turnedAway) == before {
		l.refused++
	}
	l.logRefusal.Do(func() {
		l.config.Log.Warn("the site's link is full, so a viewer is refused", "video", v.Video.ID, "viewer", v.Who)
	})
	l.turnedAway = append(l.turnedAway, turnedAway{who: v.Who, video: v.Video.ID, at: now})
	l.turnedAway = l.turnedAway[max(0, len(l.turnedAway)-maxTurnedAway):]
}

// report updates what viewers and the operator are told. The caller must hold mu.
func (l *Link) report(isShort bool, now time.Time) {
	notices := make(map[video.Version]string)
	for _, c := range l.claims {
		if now.Sub(c.lastWaited) > recoveryTime {
			c.waitingSince = time.Time{}
		}
		// The notice stays until the video has caught up, so that its late stream is not blamed on the LAN.
		isTold := !c.waitingSince.IsZero() || l.Notice(c.Video.Version) != "" && l.lag.behind[c.Video.Version]
		if isTold && notices[c.Video.Version] == "" {
			notices[c.Video.Version] = l.explain(c, now)
		}
	}
	l.notices.Store(&notices)

	switch {
	case isShort && l.shortSince.IsZero():
		l.shortSince = now
		l.config.Log.Warn("the site's link is short", "carries", l.used(), "needed", l.needed())
		fallthrough
	case isShort:
		l.lastShort = now
	case !l.shortSince.IsZero() && now.Sub(l.lastShort) > recoveryTime:
		l.config.Log.Info("the site's link has room again", "after", l.lastShort.Sub(l.shortSince).Round(time.Second))
		l.shortSince = time.Time{}
	}
}

// explain tells the viewer of c why the video waits. The caller must hold mu.
func (l *Link) explain(c *Claim, now time.Time) string {
	const outlook = "The video waits, and goes on by itself"
	switch carried := l.used(); {
	case l.isSilent():
		return "nothing comes from the origin: it is away, or the site's link is down. " + outlook
	case c.need > carried && !l.shortSince.IsZero() && now.Sub(l.shortSince) > yieldAfter:
		return fmt.Sprintf("the site's link is too small for this video, which needs %v and gets at most %v. %s",
			c.need, carried, outlook)
	default:
		return "the site's link is full. " + outlook
	}
}

// isSilent reports whether the link has brought nothing for longer than a slow link would. The caller must hold mu.
func (l *Link) isSilent() bool { return l.meter.Silence() > upstream.UrgentWithin }

// Notice returns a sentence for the viewers of a video who have to wait, or "" if none does.
func (l *Link) Notice(v video.Version) string { return (*l.notices.Load())[v] }

// WhySlow returns the error for a viewer of m whose fetch has timed out without failing. It names the likely cause.
func (l *Link) WhySlow(m video.Manifest) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isSilent() {
		return wire.Errorf(http.StatusBadGateway,
			"the proxy needs its origin for this: too little comes from there, so check the origin and the site's link")
	}
	return wire.Fullf("%s", cmp.Or(l.Notice(m.Version), "the site's link is full: too little gets through it"))
}

// WhyLate is WhySlow for a stream of m that is late. It returns nil if the link is not what holds the stream up.
func (l *Link) WhyLate(m video.Manifest) error {
	l.mu.Lock()
	isFetching := false
	for f := range l.fetches {
		isFetching = isFetching || f.video.Version == m.Version
	}
	l.mu.Unlock()
	if !isFetching {
		return nil
	}
	return l.WhySlow(m)
}

// Status returns the state of the link.
func (l *Link) Status() wire.WAN {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	status := wire.WAN{
		Budget:     l.config.Rate,
		Used:       l.used(),
		Claimed:    l.needed(),
		Loss:       l.meter.Loss(),
		RoundTrip:  wire.SecondsOf(l.config.Origin.RoundTrips().Base),
		Refused:    l.refused,
		Stopped:    l.stopped,
		LeftGroups: slices.ContainsFunc(l.groups, func(g *Group) bool { return g.Breaker.IsTripped() }),
	}
	for _, t := range l.turnedAway {
		if now.Sub(t.at) < retryWindow {
			status.RefusedNow++
		}
	}
	if !l.shortSince.IsZero() {
		status.ShortFor = wire.SecondsOf(now.Sub(l.shortSince) + time.Millisecond)
	}
	if l.meter.IsShort() && !l.IsCapped() {
		status.Budget, status.Learned = l.capacity(), true
	}
	for _, c := range l.claims {
		if c.waitingSince.IsZero() {
			continue
		}
		if status.WaitingCount++; len(status.Waiting) < maxListed {
			waited := wire.SecondsOf(now.Sub(c.waitingSince))
			status.Waiting = append(status.Waiting, wire.Waiting{Who: c.Who, Video: c.Video.ID, For: waited})
		}
	}
	return status
}

// RecentlyTurnedAway returns the last viewers who were refused, the newest first.
func (l *Link) RecentlyTurnedAway() []wire.TurnedAway {
	l.mu.Lock()
	defer l.mu.Unlock()
	list := []wire.TurnedAway{}
	for _, t := range slices.Backward(l.turnedAway[max(0, len(l.turnedAway)-maxListed):]) {
		list = append(list, wire.TurnedAway{Who: t.who, Video: t.video, Ago: wire.SecondsOf(time.Since(t.at))})
	}
	return list
}
