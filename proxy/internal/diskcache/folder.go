// Package diskcache is the persistent tier of a proxy's block store.
//
// It holds the prefixes of the origin's plan, which are never evicted, and in all other room whatever blocks have
// passed through the site (room.go).
package diskcache

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sort"
	"sync"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/schedule/keep"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Folder is a cache folder. It is safe for concurrent use. The files are:
//
//	format.json, identity.json
//	prefixes/<version>.json          the manifest, so that the video plays while the origin is down
//	prefixes/<version>.hashes        each page of hashes that covers any data, at its place in the list of all hashes
//	prefixes/<version>.data          the run of blocks from the first on, byte for byte
//	prefixes/<version>.<block>.data  the run of blocks from that one on
//
// A run grows or shrinks only at its end, and hashes are written before their data, so the files' names and lengths are
// the whole state. At worst a crash leaves a partial block, which the next Open truncates. A live event has only runs,
// and Open removes those.
type Folder struct {
	files     openFiles
	dir       string
	cacheSize units.Bytes // the room that a plan may take
	size      units.Bytes // all the room
	identity  Identity
	log       *slog.Logger

	writeMu sync.Mutex // serializes changes to the files
	lock    *disk.Lock

	// mu guards the fields below, and is never held during I/O. Changing what is stored requires writeMu as well.
	mu        sync.Mutex
	videos    map[video.Version]*stored
	used      units.Bytes
	plan      wire.Prefixes // nil until the origin has sent one
	keepsAll  bool
	holds     map[video.Version][]*Hold
	evictable keep.Pool[*run]
	// After a write has failed, the cache is limited to sizeWhenFull, its size at that time. fullSince is zero while
	// the disk is writable.
	sizeWhenFull units.Bytes
	fullSince    time.Time
	isReadOnly   bool // the write failed for another cause than room, so evicting would only lose what can be read
}

// stored is what the folder has of one video.
type stored struct {
	video     video.Manifest
	runs      []*run // in order
	held      span.Set[units.Bytes]
	hashBytes units.Bytes // the length of the file of hashes
	passed    time.Time   // when a viewer last brought a block
}

// run is a file of consecutive whole blocks.
type run struct {
	byterange.Range
	of      *stored
	rank    keep.Entry[*run]
	lastUse time.Time
}

// Every file and folder counts against the cache's size, rounded up to whole disk blocks.
const (
	diskBlock      units.Bytes = 4096
	directoryEntry units.Bytes = 80
	// MinSize is the disk space of an empty cache: two folders, two small files, and one temporary file.
	MinSize = 5 * diskBlock
)

func fileFootprint(length units.Bytes) units.Bytes {
	if length == 0 {
		return 0
	}
	return directoryEntry + (length+diskBlock-1)/diskBlock*diskBlock
}

// metadataFootprint returns the disk space of a video's manifest and hashes.
func metadataFootprint(hashBytes units.Bytes) units.Bytes {
	return fileFootprint(min(hashBytes, 1)) + fileFootprint(hashBytes)
}

// hashesUpTo returns the length of the file of hashes for a video whose data ends at the given offset.
func hashesUpTo(m video.Manifest, end units.Bytes) units.Bytes {
	if end == 0 || m.Live {
		return 0
	}
	return m.PageBytes(m.BlockAt(end - 1).Page()).To
}

func (f *Folder) path(v video.Version, kind string) string {
	return filepath.Join(f.dir, "prefixes", string(v)+kind)
}

// runPath returns the file of the run that begins at the given offset.
func (f *Folder) runPath(m video.Manifest, from units.Bytes) string {
	if from == 0 {
		return f.path(m.Version, ".data")
	}
	return f.path(m.Version, fmt.Sprintf(".%d.data", m.BlockAt(from)))
}

// after returns the index of the first run that ends after an offset.
func (s *stored) after(at units.Bytes) int {
	return sort.Search(len(s.runs), func(i int) bool { return s.runs[i].To > at })
}

// runIn returns the first run of a version that has any of the given bytes, or nil. The caller must hold mu.
func (f *Folder) runIn(v video.Version, within byterange.Range) *run {
	if s := f.videos[v]; s != nil {
		if i := s.after(within.From); i < len(s.runs) && s.runs[i].From < within.To {
			return s.runs[i]
		}
	}
	return nil
}

// runAt is runIn for one byte.
func (f *Folder) runAt(v video.Version, at units.Bytes) *run { return f.runIn(v, span.Of(at, at+1)) }

// Reach returns the first offset at or after from that the folder lacks. From zero, that is the length of the prefix.
func (f *Folder) Reach(v video.Version, from units.Bytes) units.Bytes {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s := f.videos[v]; s != nil {
		return s.held.Reach(from)
	}
	return from
}

// Has reports whether the folder holds a block.
func (f *Folder) Has(m video.Manifest, b video.Block) bool {
	block := m.BlockBytes(b)
	return f.Reach(m.Version, block.From) >= block.To
}

// FirstHole returns the first stretch of the given bytes that the folder lacks, which is empty if it has them all.
func (f *Folder) FirstHole(v video.Version, within byterange.Range) byterange.Range {
	within.From = f.Reach(v, within.From)
	f.mu.Lock()
	defer f.mu.Unlock()
	if next := f.runIn(v, within); next != nil {
		within.To = next.From
	}
	return within
}

// Held returns how many bytes of a version the folder has.
func (f *Folder) Held(v video.Version) (total units.Bytes) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s := f.videos[v]; s != nil {
		total = byterange.Total(s.held.Spans())
	}
	return total
}

// Footprint returns the disk space that the folder takes, within the cache's own size and beyond it.
func (f *Folder) Footprint() (cache, spool units.Bytes) {
	f.mu.Lock()
	defer f.mu.Unlock()
	cache = min(f.used, f.cacheSize)
	return cache, f.used - cache
}

// Videos returns the manifests of the stored videos of which the folder has any block.
func (f *Folder) Videos() []video.Manifest {
	return slices.DeleteFunc(f.VideosAndEvents(), func(m video.Manifest) bool { return m.Live })
}

// VideosAndEvents is Videos with the live events.
func (f *Folder) VideosAndEvents() (videos []video.Manifest) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.videos {
		videos = append(videos, s.video)
	}
	return videos
}

// Prefixes returns how much of the start of each stored video the folder has, whether or not that is planned.
func (f *Folder) Prefixes() wire.Prefixes {
	f.mu.Lock()
	defer f.mu.Unlock()
	lengths := make(wire.Prefixes, len(f.videos))
	for version, s := range f.videos {
		if n := s.held.Reach(0); n > 0 && !s.video.Live {
			lengths[version] = n
		}
	}
	return lengths
}

// Capacity estimates how many bytes of videos a plan may give the cache, after the overhead of manifests and hashes. If
// the estimate is too high, the last blocks of the plan take other room, or Put refuses them.
func (f *Folder) Capacity(videos []video.Manifest) units.Bytes {
	f.mu.Lock()
	available := min(f.cacheSize, f.usable()) - MinSize
	f.mu.Unlock()
	var perVideo, perBlock units.Bytes
	for _, m := range videos {
		perVideo += metadataFootprint(hashesUpTo(m, 1)) + fileFootprint(1)
		perBlock = max(perBlock, available/m.BlockSize*video.HashSize)
	}
	// Cap the overhead: in a cache that is small for its library, most videos have no prefix and so no overhead.
	return available - min(perVideo+perBlock, available/4)
}
