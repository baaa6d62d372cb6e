package budget

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

// The whole site takes one rendition of a video, so that it still takes one copy.
//
// A link shows its capacity only while it is full. So the site moves down when the link has been holding up fetches and
// the rendition does not fit what arrives. To choose at first, and to move up, it fills the link for a moment with a
// trial fetch. With --wan-rate it needs no trial, and adds up the claims.

const (
	// A trial fetch may fill the link for this long: the first, and each later one, whose bytes recur.
	firstTrialTime, laterTrialTime = time.Second, 500 * time.Millisecond
	// A rendition is taken if the link has headroom times its rate to spare, and given up if it lacks as much.
	headroom = 1.15
	// pressedFor is how long the link must have held up fetches before the site moves down.
	pressedFor = 1500 * time.Millisecond
	// settleTime is how long after a move the link still carries the rendition before.
	settleTime = 6 * time.Second
	// The time between trials doubles from minTrialInterval. A choice that nobody has asked for in maxTrialInterval is
	// dropped.
	minTrialInterval, maxTrialInterval = 15 * time.Second, time.Minute
)

// choice is the rendition that the site takes of one video.
type choice struct {
	chosen       video.Manifest
	room         units.Rate // what the link had for the video when that was last found out
	asked, moved time.Time
	nextTrial    time.Time
	trials       wait.Backoff
	decided      chan struct{} // closed after the first trial
}

// Choose returns which of a video's renditions the site takes. They are in order of falling rate, and isHeld reports
// whether the site has the whole of one. The first viewer of a video waits for a trial. Other trials run until running
// ends.
func (l *Link) Choose(
	ctx, running context.Context, family []video.Manifest, isHeld func(video.Manifest) bool,
) wire.Renditions {
	if held := slices.IndexFunc(family, isHeld); held == 0 || len(family) == 1 {
		return wire.Renditions{List: family, Chosen: family[0].Version}
	} else if held > 0 { // that one needs nothing of the link, so the site never goes below it
		answer := l.choose(ctx, running, family[:held+1])
		answer.List = family
		return answer
	}
	return l.choose(ctx, running, family)
}

func (l *Link) choose(ctx, running context.Context, family []video.Manifest) wire.Renditions {
	l.mu.Lock()
	now, full := time.Now(), family[0]
	maps.DeleteFunc(l.choices, func(_ string, c *choice) bool { return now.Sub(c.asked) > maxTrialInterval })
	c := l.choices[full.ID]
	if c == nil {
		c = &choice{chosen: full, decided: make(chan struct{})}
		c.trials = wait.Backoff{Min: minTrialInterval, Max: maxTrialInterval}
		c.nextTrial, l.choices[full.ID] = now.Add(c.trials.Next()), c
		go func() {
			defer close(c.decided)
			l.tryFirst(running, c, family)
		}()
	}
	c.asked = now
	l.mu.Unlock()
	select {
	case <-c.decided:
	case <-ctx.Done():
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	now = time.Now()
	at := slices.IndexFunc(family, func(m video.Manifest) bool { return m.ID == c.chosen.ID })
	if at < 0 { // it has been removed, or its encoder has stopped
		at = bestFor(family, max(c.room, needOf(c.chosen)))
	}
	c.chosen = family[at]
	if room, isShort := l.shortfall(c, now); isShort && at+1 < len(family) {
		l.move(c, family[max(at+1, bestFor(family, scale(room, 1/headroom)))], room)
	} else if at > 0 && now.After(c.nextTrial) && now.Sub(l.lastPressed) > settleTime {
		c.nextTrial = now.Add(c.trials.Next())
		go l.tryBetter(running, c, family[:at+1])
	}

	answer := wire.Renditions{List: family, Chosen: c.chosen.Version}
	if c.chosen.ID != full.ID {
		answer.Reason = fmt.Sprintf("the full picture needs %v, and the site's link has about %v for it",
			roughly(needOf(full)), roughly(min(c.room, needOf(full))))
	}
	return answer
}

// needOf returns the rate on the wire that a rendition needs. A stored video is streamed at its play rate.
func needOf(m video.Manifest) units.Rate {
	if m.Live {
		return OnTheWire(m.MeanRate())
	}
	return OnTheWire(m.Rate)
}

// roughly keeps a sentence from changing with each frame of an event.
func roughly(r units.Rate) units.Rate {
	const step = 100_000
	return max(step, (r+step/2)/step*step)
}

// bestFor returns the index of the best rendition that fits a rate, or else of the smallest.
func bestFor(family []video.Manifest, room units.Rate) int {
	if i := slices.IndexFunc(family, func(m video.Manifest) bool { return needOf(m) <= room }); i >= 0 {
		return i
	}
	return len(family) - 1
}

// The caller of move must hold mu.
func (l *Link) move(c *choice, to video.Manifest, room units.Rate) {
	if c.room = room; to.ID != c.chosen.ID {
		l.config.Log.Info("the site takes another rendition", "video", to.ID, "was", c.chosen.ID, "room", room)
		c.chosen, c.moved = to, time.Now()
		c.nextTrial = slices.MaxFunc([]time.Time{c.nextTrial, c.moved.Add(minTrialInterval)}, time.Time.Compare)
	}
}

// notePressure is given whether the link is holding up fetches. The caller must hold mu.
func (l *Link) notePressure(isPressed bool, now time.Time) {
	if isPressed && now.Sub(l.lastPressed) > video.InHand {
		l.pressedSince = now
	}
	if isPressed {
		l.lastPressed = now
	}
}

// shortfall reports whether the chosen rendition has turned out not to fit, and what the link has for it. The caller
// must hold mu.
func (l *Link) shortfall(c *choice, now time.Time) (room units.Rate, isShort bool) {
	isPressed := now.Sub(l.lastPressed) < video.InHand && l.lastPressed.Sub(l.pressedSince) >= pressedFor
	if !isPressed || now.Sub(c.moved) < settleTime {
		return 0, false
	}
	for _, claim := range l.claims {
		if claim.Video.Version != c.chosen.Version || claim.need == 0 {
			continue
		}
		need := claim.need
		if claim.isLive() { // the claim has the rate that the event had when the viewer came
			need = needOf(c.chosen)
		}
		if scale(claim.room, headroom) < need || l.meter.IsShort() && claim.room < need {
			return claim.room, true
		}
	}
	return 0, false
}

// replaces reports whether the site is moving from the rendition old to m. The caller must hold mu.
func (l *Link) replaces(m, old video.Manifest) bool {
	for full, c := range l.choices {
		if c.chosen.Version == m.Version {
			return old.Version != m.Version && old.BelongsTo(full)
		}
	}
	return false
}

// tryFirst makes the first choice. The full picture stays if the trial shows nothing, or the site carries it already.
func (l *Link) tryFirst(ctx context.Context, c *choice, family []video.Manifest) {
	if l.Carries(family[0].Version) {
		return
	}
	if room := l.findRoom(ctx, family[0], firstTrialTime); room > 0 {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.move(c, family[bestFor(family, room)], room)
		c.moved = time.Time{} // nobody was taking another
	}
}

// tryBetter moves up from the last of some renditions, if there is room for one of the others.
func (l *Link) tryBetter(ctx context.Context, c *choice, family []video.Manifest) {
	current := family[len(family)-1]
	room := l.findRoom(ctx, family[0], laterTrialTime)
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.IsCapped() { // a short trial overrates a link that allows bursts
		room = scale(room, 1/headroom)
	}
	if better := family[bestFor(family, room)]; c.chosen.ID == current.ID && better.ID != current.ID {
		l.move(c, better, room)
	}
}

// findRoom returns the rate that the link has for a video whose full picture is m, or zero if that is unknown.
func (l *Link) findRoom(ctx context.Context, m video.Manifest, trialTime time.Duration) units.Rate {
	capacity := scale(l.config.Rate, usableShare)
	if !l.IsCapped() {
		if capacity = l.try(ctx, m, trialTime); capacity == 0 {
			return 0
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.claims {
		if !c.Video.BelongsTo(m.ID) && (c.isLive() || !m.Live) {
			capacity -= c.need
		}
	}
	return max(1, capacity)
}

// try fetches as much of m as a link with room for it would bring in the given time. It returns the rate at which all
// video has arrived meanwhile, or zero if the trial has brought nothing.
func (l *Link) try(ctx context.Context, m video.Manifest, trialTime time.Duration) units.Rate {
	type reading struct {
		at      time.Time
		arrived units.Bytes
	}
	read := func() reading {
		return reading{time.Now(), l.fetcher.Fetched() + units.Bytes(l.config.Multicast.Received())}
	}
	timeout, halfway := trialTime+l.FetchTime(), make(chan reading, 1)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	half := time.AfterFunc(timeout/2, func() { halfway <- read() })

	first, fetched := read(), l.fetcher.Fetched()
	sample := span.Of(max(m.FromOffset, m.Known()-scale(needOf(m), headroom).In(trialTime)), m.Known())
	leastUrgent := upstream.Urgency{Due: first.at.Add(time.Hour), Priority: math.MaxInt}
	_ = l.fetcher.Fetch(ctx, io.Discard, upstream.Request{ // on a thin link it runs out of time
		Video: m, Ranges: []byterange.Range{sample}, Urgency: func(units.Bytes) upstream.Urgency { return leastUrgent },
	})
	if l.fetcher.Fetched() == fetched {
		return 0
	}
	last := read()
	rateSince := func(r reading) units.Rate {
		return units.Rate(8 * float64(last.arrived-r.arrived) / max(last.at.Sub(r.at), time.Millisecond).Seconds())
	}
	rate := rateSince(first)
	if !half.Stop() { // TCP may have spent the first half in slow start
		if r := <-halfway; last.at.Sub(r.at) > timeout/4 {
			rate = max(rate, rateSince(r))
		}
	}
	return OnTheWire(rate)
}
