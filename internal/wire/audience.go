package wire

import "time"

// Players tell their proxy what they have shown, and proxies pass on sums. Each message has totals and not increments,
// so one that is lost or repeated does no harm.

// Spent is how long viewers have had a moving picture, and how long they have waited for one that had begun.
type Spent struct {
	Watched Seconds `json:"watched_seconds"`
	Stalled Seconds `json:"stalled_seconds"`
}

// Plus returns the sum of s and other.
func (s Spent) Plus(other Spent) Spent {
	return Spent{s.Watched + other.Watched, s.Stalled + other.Stalled}
}

// Doing is what a player is doing.
type Doing string

// A player that is Idle has not begun, is paused or has ended.
const (
	Idle     Doing = "idle"
	Playing  Doing = "playing"
	Stalling Doing = "stalling"
)

// Add counts the time d as spent in doing something.
func (s *Spent) Add(doing Doing, d time.Duration) {
	switch doing {
	case Playing:
		s.Watched += SecondsOf(d)
	case Stalling:
		s.Stalled += SecondsOf(d)
	case Idle:
	}
}

// Presence is what a player says of one person's viewing.
type Presence struct {
	Viewer string `json:"viewer"` // a random name, which stays at the proxy
	ID     string `json:"id"`
	Doing  Doing  `json:"doing"`
	Spent
	At Seconds `json:"at_seconds"` // the play time
	// Told is what a proxy has last acknowledged, if any has counted this person. A proxy that has restarted goes on
	// from there.
	Told *Spent `json:"told,omitempty"`
}

// PresenceAnswer is a proxy's answer to a Presence.
type PresenceAnswer struct {
	Next Seconds `json:"next_seconds"` // when to send the next
}

// Watching counts the people whose picture should be moving now, and those among them who are waiting for it.
type Watching struct {
	Watching int `json:"watching"`
	Stalling int `json:"stalling"`
}

// Plus returns the sum of w and other.
func (w Watching) Plus(other Watching) Watching {
	return Watching{w.Watching + other.Watching, w.Stalling + other.Stalling}
}

// Parts is the number of equal parts into which a video is divided, to count how far people watch.
const Parts = 20

// Audience is the sum of some viewings of a video.
type Audience struct {
	Viewers int64 `json:"viewers"`
	Peak    int   `json:"peak_viewers"`
	Spent
	// Reached counts the people who have played some of each part of a stored video.
	Reached [Parts]int64 `json:"reached,omitzero"`
}

// Plus returns the sum of two audiences that watched at different times.
func (a Audience) Plus(other Audience) Audience {
	a.Viewers, a.Peak, a.Spent = a.Viewers+other.Viewers, max(a.Peak, other.Peak), a.Spent.Plus(other.Spent)
	for i, n := range other.Reached {
		a.Reached[i] += n
	}
	return a
}

// SiteAudience is a video's audience at a proxy, since that proxy started.
type SiteAudience struct {
	Audience
	Now Watching `json:"now,omitzero"`
}

// Audiences is the part of a Report that tells who has watched.
type Audiences struct {
	Run string `json:"run"` // changes when the proxy restarts
	// ByID has the videos that are being watched or whose sums have changed. With all prefixes, it has all.
	ByID map[string]SiteAudience `json:"videos"`
}

// AudiencePoint is the most that watched, and the most that stalled, in the step that begins at a time.
type AudiencePoint struct {
	Time time.Time `json:"time"`
	Watching
}

// Timeline is an audience over time. A step in which nobody watched has no point.
type Timeline struct {
	Step   Seconds         `json:"step_seconds"`
	Points []AudiencePoint `json:"points"`
}

// AudienceReport is what the origin knows of a video's audience.
type AudienceReport struct {
	ID string `json:"id"`
	Audience
	Sites    []NamedAudience `json:"sites"`
	Timeline Timeline        `json:"timeline"`
}

// NamedAudience is a video's audience at one site.
type NamedAudience struct {
	Name string `json:"name"`
	Audience
}

// WatchedVideo is a video that people are watching now.
type WatchedVideo struct {
	ID string `json:"id"`
	Watching
}
