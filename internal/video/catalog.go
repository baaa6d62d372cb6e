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
	videos    []Manifest // sorted by ID
	present   []Manifest
	byVersion map[Version]int
	tag       string
	events    []Manifest
	withdrawn Withdrawn
}

// NewCatalog returns a catalog of videos. Their IDs must be unique, but two videos may share a version.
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

// WithEvents returns a copy of the catalog whose live events are replaced by events. Events are not part of plans, so
// All, Distinct and Tag ignore them. If several events share an ID, the first wins. If an event and a stored video
// share an ID, the event wins only while it is under way.
func (c *Catalog) WithEvents(events []Manifest) *Catalog {
	with := *c
	with.events = c.withdrawn.without(events)
	return &with
}

// Events returns the live events that were passed to WithEvents.
func (c *Catalog) Events() []Manifest { return c.events }

// Videos returns the videos and events to list for users, sorted by ID. The caller must not modify the slice.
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

// Has reports whether a stored video that is not absent has exactly the given ID.
func (c *Catalog) Has(id string) bool {
	_, ok := search(c.present, id)
	return ok
}

// StoredVideo returns the stored video that has exactly the given ID, unless it is absent.
func (c *Catalog) StoredVideo(id string) (Manifest, bool) {
	if i, ok := search(c.present, id); ok {
		return c.present[i], true
	}
	return Manifest{}, false
}

// Stored returns the stored videos that are not absent, sorted by ID. It includes no events.
func (c *Catalog) Stored() []Manifest { return c.present }

// All returns the stored videos, including absent ones, sorted by ID. It includes no events.
func (c *Catalog) All() []Manifest { return c.videos }

// Distinct returns one video for each version, sorted by ID.
func (c *Catalog) Distinct() []Manifest {
	distinct := make([]Manifest, 0, len(c.byVersion))
	for i, m := range c.videos {
		if c.byVersion[m.Version] == i {
			distinct = append(distinct, m)
		}
	}
	return distinct
}

// Tag returns a short hash of the stored videos, which changes whenever any of their manifests does.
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

const maxIDLength = 4096

// Find returns the video or event with the given ID. If there is none, the error suggests the most similar ID.
func (c *Catalog) Find(id string) (Manifest, error) {
	if c.withdrawn.Has(id) {
		return Manifest{}, ErrWithdrawn
	}
	i, ok := search(c.videos, id)
	event := slices.IndexFunc(c.events, func(m Manifest) bool { return m.ID == id })
	if event >= 0 && (!ok || c.videos[i].Absent || c.events[event].IsUnderWay()) {
		return c.events[event], nil
	}
	if !ok && len(id) < maxIDLength {
		// Compare in NFC: macOS stores accents in file names decomposed, while keyboards produce them composed.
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

// nearest returns the known ID that is most similar to id. It allows for common mistakes: the wrong case, an added
// extension, or a missing folder.
func (c *Catalog) nearest(id string) string {
	const maxLength = 200 // edit distance is quadratic, and the id comes from the network
	id = strings.ToLower(id[:min(len(id), maxLength)])
	stem := strings.TrimSuffix(id, path.Ext(id))
	best, bestDistance := "", 0.0
	for i, m := range c.Videos() {
		known := strings.ToLower(m.ID)
		d := min(distance(id, known), distance(stem, known), distance(stem, path.Base(known))+0.01)
		if i == 0 || d < bestDistance {
			best, bestDistance = m.ID, d
		}
	}
	return best
}

// distance returns the edit distance divided by the length of the longer string, so that short IDs are not favoured.
func distance(a, b string) float64 {
	longer := max(1, utf8.RuneCountInString(a), utf8.RuneCountInString(b))
	return float64(levenshtein.ComputeDistance(a, b)) / float64(longer)
}
