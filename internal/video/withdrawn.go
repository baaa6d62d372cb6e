package video

import (
	"errors"
	"slices"

	"golang.org/x/text/unicode/norm"
)

// ErrWithdrawn is what Catalog.Find returns for a video that the operator has withdrawn.
var ErrWithdrawn = errors.New("the video has been withdrawn")

// Withdrawn is a set of ids that are not to be offered.
type Withdrawn map[string]bool

// Add withdraws an id.
func (w Withdrawn) Add(id string) { w[norm.NFC.String(id)] = true }

// Has reports whether an id is in the set, or belongs to one that is: as a rendition, as an earlier recording, or as a
// video that has lost its id to another. Like Catalog.Find, it ignores how accents are encoded.
func (w Withdrawn) Has(id string) bool {
	if len(w) == 0 {
		return false
	}
	id = norm.NFC.String(id)
	for at, c := range id {
		if (c == '@' || c == '-') && w[id[:at]] && (Manifest{ID: id}).BelongsTo(id[:at]) {
			return true
		}
	}
	return w[id]
}

func (w Withdrawn) without(videos []Manifest) []Manifest {
	isWithdrawn := func(m Manifest) bool { return w.Has(m.ID) }
	if len(w) == 0 || !slices.ContainsFunc(videos, isWithdrawn) {
		return videos
	}
	return slices.DeleteFunc(slices.Clone(videos), isWithdrawn)
}

// Without returns the catalog without the withdrawn videos and events. It also keeps them out of later events.
func (c *Catalog) Without(withdrawn Withdrawn) *Catalog {
	rest := *c
	if videos := withdrawn.without(c.videos); len(videos) < len(c.videos) {
		rest = *NewCatalog(videos)
	}
	rest.withdrawn = withdrawn
	return rest.WithEvents(c.events)
}

// HasWithdrawn reports whether m is withdrawn, and its bytes are on offer under no other id.
func (c *Catalog) HasWithdrawn(m Manifest) bool {
	if !c.withdrawn.Has(m.ID) {
		return false
	}
	_, isOffered := c.Version(m.Version)
	return !isOffered
}

// Withdrawn returns what was passed to Without.
func (c *Catalog) Withdrawn() Withdrawn { return c.withdrawn }
