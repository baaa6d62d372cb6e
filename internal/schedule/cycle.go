package schedule

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// Margins are the timing allowances that a real network needs. The paper's idealized schedule has zero Margins.
type Margins struct {
	// Join is the time that a receiver is given to learn of a group and join it. It also covers the pacer's bursts,
	// which are sent up to 100 ms before their last packet is due.
	Join time.Duration
	// Lead is how far the suffix runs ahead of the LAN streams. A proxy uses that time to repair its own losses, once
	// for all its viewers.
	Lead time.Duration
}

// RealMargins returns the timing allowances that the daemons use.
func RealMargins() Margins {
	return Margins{Join: 200 * time.Millisecond, Lead: 500 * time.Millisecond}
}

// Joining returns the part of s that a receiver can rely on if it learns of the stream at now.
func (m Margins) Joining(s Stream, now time.Time) Stream { return s.From(s.Next(now.Add(m.Join))) }

// Cycle is one pass through a video, shared by all viewers who request the video within Threshold of Opened.
type Cycle struct {
	Video     video.Manifest
	Opened    time.Time
	Threshold time.Duration
	Margins   Margins
	Reserve   Reserve // what the cycle's streams build up
}

// FillGathering is how long the cycle of a pinned video waits before it begins. Each site hears of the pin with its
// next report, and should not have missed the start by then.
const FillGathering = 3 * time.Second

// Filling returns c for sites that only fill their caches. No player needs the head at once, so the stream has that
// too.
func (c Cycle) Filling() Cycle {
	c.Video.Head = 0
	return c
}

// maxAhead limits how far into the video a cycle may start. See [Cycle.Ahead].
const maxAhead = 30 * time.Second

// Ahead returns the cycle adjusted for a first viewer who is already d into the video. The cycle opens earlier by d,
// and its threshold still expires at the same time. d is limited to maxAhead and to half the video.
func (c Cycle) Ahead(d time.Duration) Cycle {
	d = max(0, min(d, maxAhead, c.Video.Length()/2))
	c.Opened = c.Opened.Add(-d)
	c.Threshold += d
	return c
}

// Playing returns when the viewer who opened the cycle needs each packet.
func (c Cycle) Playing() Stream { return Reserving(c.Video, 0, c.Opened, c.Reserve) }

// Admits reports whether a request at now can join the cycle. Even within the threshold, it returns false once the
// cycle's streams have ended, because there is nothing left to join.
func (c Cycle) Admits(now time.Time) bool {
	return now.Sub(c.Opened) <= c.Threshold && now.Before(c.Playing().End())
}

// Suffix returns the origin's stream, given the prefix of the proxy that opened the cycle.
func (c Cycle) Suffix(prefix units.Bytes) Stream {
	return c.Margins.Joining(c.Relaying(), c.Opened).From(video.PacketsIn(prefix))
}

// Relaying returns when a proxy needs each packet, which is Margins.Lead before the cycle's first viewer does.
func (c Cycle) Relaying() Stream { return c.Playing().Earlier(c.Margins.Lead) }

// Local returns the LAN stream of a proxy whose first viewer in this cycle arrives at now.
func (c Cycle) Local(now time.Time) Stream { return c.Margins.Joining(c.Playing(), now) }

// ColdThreshold returns the threshold to use while a video's request rate is unknown. It is the play time of the
// prefix, so that every patch is served from the proxy's cache. With no prefix that would allow no sharing, so it is
// then half the video, which is optimal at four requests per video length.
func ColdThreshold(m video.Manifest, prefix units.Bytes) time.Duration {
	if m.Live {
		return max(10*time.Second, units.Seconds(m.Seconds/2))
	}
	if prefix == 0 {
		return m.Length() / 2
	}
	return m.Rate.Time(prefix)
}
