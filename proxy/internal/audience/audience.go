// Package audience counts the people who watch at a site, from what their players say. Only sums leave it.
package audience

import (
	"crypto/rand"
	"maps"
	"sync"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/wire"
)

const (
	// A player reports every minInterval, or less often if the site would get more than maxRate reports a second.
	minInterval, maxRate = 2 * time.Second, 200
	// forgetAfter is how long a viewer who has gone silent is remembered, so that a late report is not a new viewer.
	forgetAfter = 90 * time.Second
	// maxCredit is how much more time a viewer may claim than has passed since the proxy first heard of it. That covers
	// a restart of the proxy, and a player that leaves with the rest of the video in hand.
	maxCredit = wire.Seconds(600)
	maxName   = 64
)

// Counter holds the sums of each video since the proxy started. It is safe for concurrent use.
type Counter struct {
	run        string
	maxViewers int

	mu      sync.Mutex // guards the maps
	viewers map[key]*viewer
	sums    map[string]wire.SiteAudience
}

type key struct{ name, id string }

type viewer struct {
	counted wire.Spent
	credit  wire.Seconds
	heard   time.Time
	doing   wire.Doing
	reached [wire.Parts]bool
}

// New returns a Counter that follows at most maxViewers people at a time.
func New(maxViewers int) *Counter {
	return &Counter{
		run: rand.Text()[:8], maxViewers: maxViewers,
		viewers: make(map[key]*viewer), sums: make(map[string]wire.SiteAudience),
	}
}

// Attend counts what a player says of video m, and returns when it should say more. A person counts as a viewer once
// their picture has moved.
func (c *Counter) Attend(m video.Manifest, p wire.Presence) (next time.Duration, err error) {
	id, _ := video.SplitRendition(m.ID)
	c.mu.Lock()
	defer c.mu.Unlock()
	sum, k := c.sums[id], key{p.Viewer, id}
	v := c.viewers[k]
	isKnown := v == nil && p.Told != nil // from before a restart, or a long silence
	if v == nil {
		switch {
		case p.Watched <= 0 || len(p.Viewer) > maxName:
			return c.interval(), nil
		case len(c.viewers) >= c.maxViewers:
			return 0, wire.Fullf("the proxy is counting as many people as it can")
		}
		v = &viewer{heard: time.Now(), credit: min(maxCredit, wire.Seconds(m.Seconds)+wire.SecondsOf(forgetAfter))}
		if c.viewers[k] = v; isKnown {
			v.counted = *p.Told
		} else {
			sum.Viewers, sum.Peak = sum.Viewers+1, max(sum.Peak, 1)
		}
	}

	added := v.add(p)
	sum.Spent = sum.Spent.Plus(added)
	if !m.Live && added.Watched > 0 {
		partAt := func(at wire.Seconds) int { return int(max(0, min(float64(at)/m.Seconds*wire.Parts, wire.Parts-1))) }
		for part := partAt(p.At - added.Watched); part <= partAt(p.At); part++ {
			if !v.reached[part] && !isKnown {
				sum.Reached[part]++
			}
			v.reached[part] = true
		}
	}
	c.sums[id] = sum
	return c.interval(), nil
}

// add returns the time that p has beyond what was counted, as far as the viewer can have spent it.
func (v *viewer) add(p wire.Presence) (added wire.Spent) {
	v.credit += wire.SecondsOf(time.Since(v.heard))
	added.Watched = max(0, min(p.Watched-v.counted.Watched, v.credit))
	added.Stalled = max(0, min(p.Stalled-v.counted.Stalled, v.credit-added.Watched))
	v.credit -= added.Watched + added.Stalled
	v.counted, v.heard, v.doing = v.counted.Plus(added), time.Now(), p.Doing
	return added
}

// The caller of interval must hold mu.
func (c *Counter) interval() time.Duration {
	return max(minInterval, time.Duration(len(c.viewers))*time.Second/maxRate)
}

// Sums returns the audience of each video that has had one.
func (c *Counter) Sums() wire.Audiences {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.watching()
	for id, sum := range c.sums {
		sum.Now, sum.Peak = now[id], max(sum.Peak, now[id].Watching)
		c.sums[id] = sum
	}
	return wire.Audiences{Run: c.run, ByID: maps.Clone(c.sums)}
}

// Now returns how many people are watching any video.
func (c *Counter) Now() (all wire.Watching) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, some := range c.watching() {
		all = all.Plus(some)
	}
	return all
}

// watching counts who is watching each video now, which a viewer who has missed two reports is not. It forgets those
// who have long been silent. The caller must hold mu.
func (c *Counter) watching() map[string]wire.Watching {
	now, timeout := make(map[string]wire.Watching), 3*c.interval()
	for k, v := range c.viewers {
		switch silence := time.Since(v.heard); {
		case silence > max(forgetAfter, timeout):
			delete(c.viewers, k)
		case silence > timeout:
		case v.doing == wire.Playing:
			now[k.id] = now[k.id].Plus(wire.Watching{Watching: 1})
		case v.doing == wire.Stalling:
			now[k.id] = now[k.id].Plus(wire.Watching{Watching: 1, Stalling: 1})
		}
	}
	return now
}
