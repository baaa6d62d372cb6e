// Package store is a proxy's one table of blocks, by version and index.
//
// A block is on disk, in memory, on its way, or absent, and [Store.locate] is the one lookup that tells which:
//
//	origin ==> relay's Window ==> buffer ==> pacer ==> LAN
//	origin --> fetch -----------> buffer --> Get ----> a viewer's HTTP response
//	                              |    ^
//	                              v    |
//	                               disk (package diskcache)
//
// A block in memory is one buffer, whoever brought it and however many use it. The buffer stays while it is pinned: by
// a relay's [Window], by a waiter, by the disk's write queue, or by the LRU list that --memory bounds. So with no
// memory at all, a block lives just as long as someone needs it.
//
// [Store.Has] and [Store.Peek] never wait. [Store.Get] does, and concurrent misses share one
// fetch (fetch.go). Each block that arrives is offered to the disk, in the background (keep.go).
//
// One mutex guards the whole store. It is never held during I/O, so a disk or an origin that blocks holds up only
// those who wait for a block from there. Only what goes to the disk is checked against its hash.
package store

import (
	"container/list"
	"context"
	"io"
	"sync"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/diskcache"
)

// Origin is where absent blocks come from.
type Origin interface {
	// Fetch writes ranges of a video to w, one after another.
	Fetch(ctx context.Context, rank budget.Rank, w io.Writer, m video.Manifest, ranges ...byterange.Range) error
	// Repair is Fetch for packets that a relay has lost. It may return upstream.ErrResent.
	Repair(ctx context.Context, w io.Writer, m video.Manifest, repair wire.Repair, ranges ...byterange.Range) error
	// WhySlow returns the error for a waiter whose deadline has passed.
	WhySlow(video.Manifest) error
}

// Config configures a Store. Memory may be zero.
type Config struct {
	Disk   *diskcache.Folder
	Origin Origin
	// Hashes returns the page with which to check a block that goes to the disk.
	Hashes func(context.Context, video.Manifest, video.Page) (video.Hashes, error)
	Memory units.Bytes // the size of the LRU list
}

// Store is the proxy's table of blocks: those in memory, on disk, or being fetched. It is safe for concurrent use.
type Store struct {
	disk       *diskcache.Folder
	origin     Origin
	hashes     func(context.Context, video.Manifest, video.Page) (video.Hashes, error)
	memorySize units.Bytes
	open       context.Context // ends at Close, and every fetch with it
	close      context.CancelFunc
	tasks      sync.WaitGroup // fetches and the disk's writers

	// mu guards the fields below, and every buffer, fetch and Window. It is taken after the locks of a receiver, a
	// merger or the budget.
	mu         sync.Mutex
	table      map[key]*buffer
	lru        list.List // of *buffer, the most recently used first
	memoryUsed units.Bytes
	queues     map[video.Version][]*buffer // the blocks that wait for the disk; a video that has any has a writer
	queueBytes units.Bytes
}

// New returns an empty store, which must be closed.
func New(config Config) *Store {
	s := &Store{
		disk:       config.Disk,
		hashes:     config.Hashes,
		origin:     config.Origin,
		memorySize: config.Memory,
		table:      make(map[key]*buffer),
		queues:     make(map[video.Version][]*buffer),
	}
	s.open, s.close = context.WithCancel(context.Background())
	return s
}

// Close ends every fetch, and waits for that.
func (s *Store) Close() {
	s.mu.Lock()
	s.close()
	s.mu.Unlock()
	s.tasks.Wait()
}

type key struct {
	version video.Version
	block   video.Block
}

func keyOf(m video.Manifest, b video.Block) key { return key{m.Version, b} }

// location is where a block is. If it is in several places, it is the first of these.
type location int

const (
	inMemory location = iota
	onDisk
	arriving // it is being fetched, or a relay has most of it and is repairing the rest
	absent
)

// locate returns where a block is. The caller must hold mu.
func (s *Store) locate(m video.Manifest, b video.Block) location {
	switch buf := s.table[keyOf(m, b)]; {
	case buf != nil && buf.isWhole():
		return inMemory
	case s.disk.Has(m, b):
		return onDisk
	case buf != nil && (buf.fetch != nil || buf.repairers > 0):
		return arriving
	default:
		return absent
	}
}

// Has reports whether the site holds a block, so that getting it takes nothing from the WAN.
func (s *Store) Has(m video.Manifest, b video.Block) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.locate(m, b) < arriving
}

// Peek returns a block if it is in memory, and otherwise nil. The caller must not change it.
func (s *Store) Peek(m video.Manifest, b video.Block) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.locate(m, b) != inMemory {
		return nil
	}
	return s.table[keyOf(m, b)].share()
}

// Reach returns the first offset at or after from that the site would have to take from the WAN. Blocks that are only
// passing through a relay do not count.
func (s *Store) Reach(m video.Manifest, from units.Bytes) units.Bytes {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		from = s.disk.Reach(m.Version, from)
		buf := s.table[keyOf(m, m.BlockAt(from))]
		if from >= m.Size || buf == nil || buf.lru == nil && !buf.queued {
			return from
		}
		from = buf.bounds.To
	}
}

// Lacking estimates which of the given packets would have to come from the origin. It samples a long run, and each
// sampled block stands for those since the previous sample.
func (s *Store) Lacking(m video.Manifest, packets span.Span[video.Packet]) []span.Span[video.Packet] {
	const maxSamples = 64
	packets = packets.Clip(span.Of(video.PacketsIn(s.Reach(m, packets.From.Offset())), video.PacketsIn(m.Known())))
	if packets.Empty() {
		return nil
	}
	first := m.BlockAt(packets.From.Offset())
	end := m.BlockAt((packets.To - 1).Offset()) + 1
	stride := 1 + (end-first)/maxSamples

	var lacking span.Set[video.Packet]
	for b := first; b < end; b += stride {
		last := min(b+stride, end) - 1
		if !s.Has(m, last) {
			lacking.Add(span.Of(m.BlockPackets(b).From, m.BlockPackets(last).To).Clip(packets))
		}
	}
	return lacking.Spans()
}

// Discard drops from memory a block that has failed its hash.
func (s *Store) Discard(m video.Manifest, b video.Block) {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := keyOf(m, b)
	if buf := s.table[k]; buf != nil && buf.isWhole() {
		s.evict(buf)
		delete(s.table, k) // a window may still pin the buffer, but no lookup finds it
	}
}

// Forget drops from the LRU list the blocks of the versions that match.
func (s *Store) Forget(matches func(video.Version) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for k, buf := range s.table {
		if buf.lru != nil && matches(k.version) {
			s.evict(buf)
		}
	}
}

// MemoryUsed returns the bytes in the LRU list.
func (s *Store) MemoryUsed() units.Bytes {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.memoryUsed
}
