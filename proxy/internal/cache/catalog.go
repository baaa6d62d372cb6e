package cache

import (
	"sync"
	"sync/atomic"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
)

// offer is what the site offers: the origin's videos and events, less those that are withdrawn.
type offer struct {
	catalog atomic.Pointer[video.Catalog]

	mu        sync.Mutex // guards the fields below, and changes of catalog
	listed    *video.Catalog
	events    []video.Manifest
	withdrawn video.Withdrawn
}

func (o *offer) change(change func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change()
	o.catalog.Store(o.listed.WithEvents(o.events).Without(o.withdrawn))
}

// Catalog returns the videos on offer.
func (c *Cache) Catalog() *video.Catalog { return c.offer.catalog.Load() }

// SetLibrary replaces the stored videos on offer.
func (c *Cache) SetLibrary(listed *video.Catalog) { c.offer.change(func() { c.offer.listed = listed }) }

// SetEvents replaces the live events on offer.
func (c *Cache) SetEvents(events []video.Manifest) {
	c.offer.change(func() { c.offer.events = events })
}

// SetWithdrawn replaces the ids that are not offered, whatever an origin lists.
func (c *Cache) SetWithdrawn(ids video.Withdrawn) { c.offer.change(func() { c.offer.withdrawn = ids }) }

// DropWithdrawn removes the withdrawn videos from memory and from the disk. Blocks may still have been on their way, so
// the caller should repeat it.
func (c *Cache) DropWithdrawn() {
	catalog := c.Catalog()
	if len(catalog.Withdrawn()) == 0 {
		return
	}
	c.Forget(func(v video.Version) bool {
		_, isOffered := catalog.Version(v)
		return !isOffered
	})
	for _, m := range c.disk.VideosAndEvents() {
		if catalog.HasWithdrawn(m) {
			c.disk.Drop(m, span.Of(0, m.Size))
		}
	}
}
