package cache

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/wire"
)

// offer is what the site offers: the origin's videos and events, less those that are withdrawn.
type offer struct {
	catalog atomic.Pointer[video.Catalog]

	mu        sync.Mutex // guards the fields below, and changes of catalog
	listed    *video.Catalog
	events    []video.Manifest
	withdrawn video.Withdrawn
	changed   time.Time // when listed or withdrawn last did
}

func (o *offer) change(change func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change()
	o.changed = time.Now()
	o.catalog.Store(o.listed.WithEvents(o.events).Without(o.withdrawn))
}

func (o *offer) age() time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	return time.Since(o.changed)
}

// Catalog returns the videos on offer.
func (c *Cache) Catalog() *video.Catalog { return c.offer.catalog.Load() }

// SetLibrary replaces the stored videos on offer.
func (c *Cache) SetLibrary(listed *video.Catalog) { c.offer.change(func() { c.offer.listed = listed }) }

// SetEvents replaces the live events on offer.
func (c *Cache) SetEvents(events []video.Manifest) {
	c.offer.mu.Lock()
	defer c.offer.mu.Unlock()
	c.offer.events = events
	c.offer.catalog.Store(c.Catalog().WithEvents(events))
}

// SetWithdrawn replaces the ids that are not offered, whatever an origin lists.
func (c *Cache) SetWithdrawn(ids video.Withdrawn) {
	before := c.Catalog()
	c.offer.change(func() { c.offer.withdrawn = ids })
	for _, m := range before.All() {
		if ids.Has(m.ID) {
			c.metadata.subtitles.Remove(m.Subtitles)
			c.metadata.pictures.Remove(m.Picture)
		}
	}
}

// DropWithdrawn removes the withdrawn videos from memory and from the disk, after calling end with the catalog that
// lacks them, until ctx ends.
func (c *Cache) DropWithdrawn(ctx context.Context, end func(*video.Catalog)) {
	// Blocks may still be on their way, and a failed disk may come back. So the sweep is repeated, with backoff.
	for swept := (time.Time{}); wait.For(ctx, wire.ReportInterval/2); {
		isDue := time.Since(swept) >= min(c.offer.age()/10, time.Minute)
		if catalog := c.Catalog(); len(catalog.Withdrawn()) > 0 && isDue {
			swept = time.Now()
			end(catalog)
			c.dropWithdrawn(catalog)
		}
	}
}

func (c *Cache) dropWithdrawn(catalog *video.Catalog) {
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
