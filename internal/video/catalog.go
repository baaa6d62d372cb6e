package video

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
	"golang.org/x/text/unicode/norm"
)

// Catalog is an immutable list of videos.
type Catalog struct {
	videos    []Manifest // by id
	present   []Manifest
	byVersion map[Version]int
	tag       string
	events    []Manifest
}

// NewCatalog returns a catalog of the videos, whose ids must differ. Two may share a version.
func NewCatalog(videos []Manifest) *Catalog {
	c := &Catalog{videos: append([]Manifest{}, videos...), byVersion: make(map[Version]int, len(videos))}
	slices.SortFunc(c.videos, func(a, b Manifest) int { return cmp.Compare(a.ID, b.ID) })
	sum := sha256.New()
	for i, m := range slices.Backward(c.videos) {
		c.byVersion[m.Version] = i
		fmt.Fprintf(sum, "%#v\n", m)
	}
	c.present = c.videos
	if isAbsent := func(m Manifest) bool { return m.Absent }; slices.ContainsFunc(c.videos, isAbsent) {
		c.present = slices.DeleteFunc(slices.Clone(c.videos), isAbsent)
	}
	c.tag = hex.EncodeToString(sum.Sum(nil)[:8])
	return c
}

// WithEvents returns the catalog with some live events in place of any others. They have no part in plans, and so none
// in All, Distinct or the tag. An id is the first event's that has it, unless that is not under way and a stored video
// has the id too.
func (c *Catalog) WithEvents(events []Manifest) *Catalog {
	with := *c
	with.events = events
	return &with
}

// Events returns what WithEvents was given.
func (c *Catalog) Events() []Manifest { return c.events }

// Videos returns the videos and events to show to people, in order of id. The caller must not change the slice.
func (c *Catalog) Videos() []Manifest {
	videos := c.present
	for _, event := range c.events {
		switch i, isTaken := search(videos, event.ID); {
		case !isTaken && !event.Absent:
			videos = slices.Insert(slices.Clip(videos), i, event)
		case isTaken && !videos[i].Live && event.IsUnderWay():
			videos = slices.Clone(videos)
			videos[i] = event
		}
	}
	return videos
}

func search(videos []Manifest, id string) (int, bool) {
	return slices.BinarySearchFunc(videos, id, func(m Manifest, id string) int { return cmp.Compare(m.ID, id) })
}

// Has reports whether a stored video that is not absent has exactly this id.
func (c *Catalog) Has(id string) bool {
	_, ok := search(c.present, id)
	return ok
}

// Stored is Videos without the events.
func (c *Catalog) Stored() []Manifest { return c.present }

// All is Stored with those that are absent.
func (c *Catalog) All() []Manifest { return c.videos }

// Distinct returns one video for each version, in order of id.
func (c *Catalog) Distinct() []Manifest {
	distinct := make([]Manifest, 0, len(c.byVersion))
	for i, m := range c.videos {
		if c.byVersion[m.Version] == i {
			distinct = append(distinct, m)
		}
	}
	return distinct
}

// Tag returns a short name that changes whenever the catalog does.
func (c *Catalog) Tag() string { return c.tag }

// Version finds a video by its version.
func (c *Catalog) Version(v Version) (Manifest, bool) {
	if i, ok := c.byVersion[v]; ok {
		return c.videos[i], true
	}
	if i := slices.IndexFunc(c.events, func(m Manifest) bool { return m.Version == v }); i >= 0 {
		return c.events[i], true
	}
	return Manifest{}, false
}

const longestID = 4096

// Find finds a video by its id. Its error suggests the nearest one.
func (c *Catalog) Find(id string) (Manifest, error) {
	i, ok := search(c.videos, id)
	event := slices.IndexFunc(c.events, func(m Manifest) bool { return m.ID == id })
	if event >= 0 && (!ok || c.videos[i].Absent || c.events[event].IsUnderWay()) {
		return c.events[event], nil
	}
	if !ok && len(id) < longestID {
		// macOS stores an accent apart from its letter, and keyboards give the two as one.
		id := norm.NFC.String(id)
		i = slices.IndexFunc(c.videos, func(m Manifest) bool { return norm.NFC.String(m.ID) == id })
		ok = i >= 0
	}
	switch {
	case ok:
		return c.videos[i], nil
	case len(c.Videos()) == 0:
		return Manifest{}, fmt.Errorf("no video %q: the library is empty", id)
	default:
		return Manifest{}, fmt.Errorf("no video %q: the nearest id is %q", id, c.nearest(id))
	}
}

// nearest forgives the usual slips: the case, an extension added, a folder left out.
func (c *Catalog) nearest(id string) string {
	const longest = 200 // edit distance is quadratic, and the id comes from the network
	id = strings.ToLower(id[:min(len(id), longest)])
	stem := strings.TrimSuffix(id, path.Ext(id))
	best, least := "", 0.0
	for i, m := range c.Videos() {
		known := strings.ToLower(m.ID)
		d := min(distance(id, known), distance(stem, known), distance(stem, path.Base(known))+0.01)
		if i == 0 || d < least {
			best, least = m.ID, d
		}
	}
	return best
}

// distance is the share of the longer string that must be edited, so that short ids do not win by being short.
func distance(a, b string) float64 {
	longer := max(1, utf8.RuneCountInString(a), utf8.RuneCountInString(b))
	return float64(levenshtein.ComputeDistance(a, b)) / float64(longer)
}
