// Package audience keeps the sums that the sites report of each video's viewers, and makes reports of them. It has no
// names or addresses of viewers.
package audience

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"patchcast/internal/wire"
)

const (
	// maxEntries bounds the book. Each site of a video is an entry, as is each point of its timeline. Beyond the bound,
	// the videos that were watched longest ago are forgotten.
	maxEntries = 100_000
	// staleAfter is how long a site's count of those who are watching now is believed.
	staleAfter = 3 * wire.ReportInterval
	// recentSpan is how much of the audience of all videos is kept, for the origin's page.
	recentSpan = time.Hour
)

// Book is safe for concurrent use.
type Book struct {
	mu        sync.Mutex // guards the fields below
	videos    map[string]*record
	now       map[string]map[string]present // by video and site
	recent    timeline
	isUnsaved bool
}

// record is all that is kept of one video.
type record struct {
	Sites    map[string]siteRecord `json:"sites"`
	Peak     int                   `json:"peak_viewers"`
	Timeline timeline              `json:"timeline"`
	Changed  time.Time             `json:"changed"`
}

// siteRecord has the sums of a proxy's current run, which each report replaces, and those of its earlier runs.
type siteRecord struct {
	Run     string        `json:"run"`
	Current wire.Audience `json:"current"`
	Earlier wire.Audience `json:"earlier,omitzero"`
}

type present struct {
	wire.Watching
	heard time.Time
}

// New returns an empty book.
func New() *Book {
	return &Book{videos: make(map[string]*record), now: make(map[string]map[string]present)}
}

// Add takes a site's report.
func (b *Book) Add(site string, report wire.Audiences) {
	const maxID, maxRun = 4096, 64
	b.mu.Lock()
	defer b.mu.Unlock()
	for id, sum := range report.ByID {
		if len(id) > maxID || len(report.Run) > maxRun || !isPossible(sum) {
			continue
		}
		r := b.videos[id]
		if r == nil {
			r = &record{Sites: make(map[string]siteRecord)}
			b.videos[id] = r
		}
		own := r.Sites[site]
		if own.Run != report.Run {
			own = siteRecord{Run: report.Run, Earlier: own.Earlier.Plus(own.Current)}
		}
		if own.Current != sum.Audience {
			own.Current, r.Changed, b.isUnsaved = sum.Audience, time.Now(), true
		}
		r.Sites[site], r.Peak = own, max(r.Peak, sum.Peak)
		if b.now[id] == nil {
			b.now[id] = make(map[string]present)
		}
		b.now[id][site] = present{sum.Now, time.Now()}
	}
}

// isPossible reports whether sums are in a range in which adding them up cannot overflow.
func isPossible(sum wire.SiteAudience) bool {
	const limit = 1e12
	numbers := []float64{
		float64(sum.Viewers), float64(sum.Peak), float64(sum.Watched), float64(sum.Stalled),
		float64(sum.Now.Watching), float64(sum.Now.Stalling),
		float64(slices.Min(sum.Reached[:])), float64(slices.Max(sum.Reached[:])),
	}
	return slices.Min(numbers) >= 0 && slices.Max(numbers) <= limit
}

// Sample adds those who are watching now to the timelines. The caller calls it once in each report interval.
func (b *Book) Sample() {
	b.mu.Lock()
	defer b.mu.Unlock()
	var all wire.Watching
	for _, watched := range b.watched() {
		if r := b.videos[watched.ID]; r != nil {
			r.Peak = max(r.Peak, watched.Watching.Watching)
			r.Timeline.add(time.Now(), watched.Watching)
		}
		all = all.Plus(watched.Watching)
	}
	if all.Watching > 0 {
		b.recent.add(time.Now(), all)
	}
	b.recent.Points = slices.DeleteFunc(b.recent.Points, func(p wire.AudiencePoint) bool {
		return time.Since(p.Time) > recentSpan
	})
	b.trim()
}

// watched returns the videos that are being watched. The caller must hold mu.
func (b *Book) watched() (list []wire.WatchedVideo) {
	for id, sites := range b.now {
		maps.DeleteFunc(sites, func(_ string, p present) bool {
			return p.Watching.Watching == 0 || time.Since(p.heard) > staleAfter
		})
		if len(sites) == 0 {
			delete(b.now, id)
			continue
		}
		watched := wire.WatchedVideo{ID: id}
		for _, p := range sites {
			watched.Watching = watched.Plus(p.Watching)
		}
		list = append(list, watched)
	}
	return list
}

// The caller of trim must hold mu.
func (b *Book) trim() {
	entries := 0
	for _, r := range b.videos {
		entries += r.entries()
	}
	if entries <= maxEntries {
		return
	}
	byAge := func(x, y string) int { return b.videos[x].Changed.Compare(b.videos[y].Changed) }
	for _, id := range slices.SortedFunc(maps.Keys(b.videos), byAge) {
		if entries <= maxEntries {
			break
		}
		entries -= b.videos[id].entries()
		delete(b.videos, id)
	}
}

func (r *record) entries() int { return len(r.Sites) + len(r.Timeline.Points) }

// Now returns the videos that are being watched, those with the most viewers first.
func (b *Book) Now() []wire.WatchedVideo {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.SortedFunc(slices.Values(b.watched()), func(x, y wire.WatchedVideo) int {
		return cmp.Or(cmp.Compare(y.Watching.Watching, x.Watching.Watching), cmp.Compare(x.ID, y.ID))
	})
}

// Recent returns the audience of all videos in the last hour.
func (b *Book) Recent() wire.Timeline {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.recent.clone()
}

// Report returns what is known of a video's audience, and whether it has had any.
func (b *Book) Report(id string) (report wire.AudienceReport, isKnown bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := cmp.Or(b.videos[id], new(record))
	report = wire.AudienceReport{ID: id, Sites: []wire.NamedAudience{}, Timeline: r.Timeline.clone()}
	for _, name := range slices.Sorted(maps.Keys(r.Sites)) {
		sum := r.Sites[name].Earlier.Plus(r.Sites[name].Current)
		report.Sites = append(report.Sites, wire.NamedAudience{Name: name, Audience: sum})
		report.Audience = report.Plus(sum)
	}
	report.Peak = r.Peak
	return report, len(r.Sites) > 0
}
