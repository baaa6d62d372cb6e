// Package cache holds everything that a proxy knows about videos: the catalog, the blocks, and their metadata.
//
// The blocks are in a [store.Store]. A [Filler] fetches the planned prefixes that no viewer brings (fill.go). Hashes,
// segments and subtitles have a separate cache (videoinfo.go, metadata.go), and live events are followed as they grow
// (live.go). Blocks are verified against their hashes before they go to the disk, and when they are served to viewers
// who cannot verify them (checked.go).
package cache

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/diskcache"
	"patchcast/proxy/internal/store"
)

// Config configures a Cache. The sizes may be zero.
type Config struct {
	Dir    string
	Size   units.Bytes // the room on disk that a plan may take
	Memory units.Bytes // the limit for recently used blocks in memory
	Spool  units.Bytes // further room on disk
	Origin Origin
	Link   store.Origin // fetches blocks from the origin, within the site's budget
	// OriginUp reports whether the origin is reachable. While it is not, the cache skips requests that are optional.
	OriginUp func() bool
	Log      *slog.Logger
}

// Cache is a proxy's block store, together with the catalog and the videos' metadata. It is safe for concurrent use.
type Cache struct {
	*store.Store
	disk     *diskcache.Folder
	verified *verifiedBlocks
	metadata metadata
	events   events
	open     context.Context
	close    context.CancelFunc
	offer    offer

	origin   Origin
	originUp func() bool
	link     store.Origin
	fetched  atomic.Int64 // bytes fetched from the origin for viewers

	log          *slog.Logger
	warnBadBlock rate.Sometimes
}

// Open opens a cache folder, and locks it until Close. Until SetLibrary is called, the catalog lists the videos that
// have blocks on disk.
func Open(config Config) (*Cache, error) {
	folder, err := diskcache.Open(config.Dir, config.Size, config.Spool, config.Log)
	if err != nil {
		return nil, err
	}
	c := &Cache{
		disk:         folder,
		verified:     newVerifiedBlocks(),
		events:       events{followed: make(map[video.Version]*followedEvent)},
		origin:       config.Origin,
		originUp:     config.OriginUp,
		link:         config.Link,
		log:          config.Log,
		warnBadBlock: rate.Sometimes{Interval: 10 * time.Second},
	}
	c.open, c.close = context.WithCancel(context.Background())
	c.metadata = newMetadata()
	c.Store = store.New(store.Config{
		Disk:   folder,
		Origin: viewersLink{Origin: config.Link, fetched: &c.fetched},
		Hashes: c.ForRelay().Hashes,
		Memory: config.Memory,
	})
	c.SetLibrary(video.NewCatalog(folder.Videos()))
	return c, nil
}

// Close cancels every request to the origin, and unlocks the folder.
func (c *Cache) Close() {
	c.close()
	c.events.following.Wait()
	c.Store.Close()
	c.metadata.close()
	c.disk.Close()
}

// Identity returns the cache folder's unique identity.
func (c *Cache) Identity() diskcache.Identity { return c.disk.Identity() }

// Prefixes returns how much of the start of each video is on disk, whether or not that is planned.
func (c *Cache) Prefixes() wire.Prefixes { return c.disk.Prefixes() }

// Prefix is Prefixes for one video.
func (c *Cache) Prefix(v video.Version) units.Bytes { return c.disk.Reach(v, 0) }

// OnDisk returns how many bytes of a video are on disk, in any part of it.
func (c *Cache) OnDisk(v video.Version) units.Bytes { return c.disk.Held(v) }

// SetKeepsAll says whether the disk keeps all that passes through the site, or only what is planned or has a hold.
func (c *Cache) SetKeepsAll(keepsAll bool) { c.disk.SetKeepsAll(keepsAll) }

// KeepsAll returns what was last given to SetKeepsAll, or else true.
func (c *Cache) KeepsAll() bool { return c.disk.KeepsAll() }

// Hold returns a new hold on a video, which the caller releases.
func (c *Cache) Hold(m video.Manifest) *diskcache.Hold { return c.disk.Hold(m) }

// Capacity estimates how many bytes of the catalog's videos the folder can hold.
func (c *Cache) Capacity() units.Bytes { return c.disk.Capacity(c.Catalog().Distinct()) }

// Usage has the bytes that a cache holds in each tier, and the total that it has fetched for viewers.
type Usage struct {
	Disk    units.Bytes
	Memory  units.Bytes
	Spool   units.Bytes
	Fetched units.Bytes
}

// Usage returns how much disk and memory the cache uses now, and how much it has fetched.
func (c *Cache) Usage() Usage {
	disk, spool := c.disk.Footprint()
	return Usage{Disk: disk, Memory: c.MemoryUsed(), Spool: spool, Fetched: units.Bytes(c.fetched.Load())}
}

// Reader reads blocks and hashes on behalf of one kind of caller, at that caller's rank and with its timeout.
type Reader struct {
	store.Reader
	cache *Cache
}

func (c *Cache) reader(rank budget.Rank, timeout time.Duration) Reader {
	return Reader{Reader: store.Reader{Store: c.Store, Rank: rank, Timeout: timeout}, cache: c}
}

// ForRelay returns the reader for a relay, on which all the viewers of a stream depend.
func (c *Cache) ForRelay() Reader { return c.reader(budget.Stream, 0) }

// ForClient returns the reader for a client. A client that receives nothing for five seconds assumes that its proxy is
// down, and a very slow link can take longer than that. So this reader times out first, with an error that gives the
// true cause.
func (c *Cache) ForClient() Reader { return c.reader(budget.Patch, upstream.AnswerWithin) }

// ForBrowser returns the reader for a viewer with no client. It has no timeout, since a browser would not retry.
func (c *Cache) ForBrowser() Reader { return c.reader(budget.Patch, 0) }

// ForFill returns the reader for a stream that only fills the cache.
func (c *Cache) ForFill() Reader { return c.reader(budget.Fill, 0) }

// ForDownload returns the reader for a plain download, which gets only the bandwidth that viewers leave unused.
func (c *Cache) ForDownload() Reader { return c.reader(budget.Download, 0) }
