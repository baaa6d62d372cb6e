// Package store is a proxy's one table of blocks, by version and index.
//
// A block is on disk, in memory, on its way, or absent, and [Store.locate] is the one lookup that tells which:
//
//	origin ==> relay's Window ==> buffer ==> pacer ==> LAN
//	origin --> fetch -----------> buffer --> Get ----> a viewer's HTTP response
//	                              |    ^
//	                              v    |
//	                              spool          prefix (package prefix)
//
// A block in memory is one buffer, whoever brought it and however many use it. The buffer stays while it is pinned: by
// a relay's [Window], by a waiter, by the spool's write queue, or by the LRU list that --memory bounds. So with no
// memory at all, a block lives just as long as someone needs it.
//
// [Store.Has] and [Store.Peek] never wait. [Store.Get] does, and concurrent misses share one
// fetch (fetch.go). The spool keeps blocks on disk for browsers and live events (spool.go).
//
// One mutex guards the whole store. It is never held during I/O, so a disk or an origin that blocks holds up only
// those who wait for a block from there. The store checks no hashes.
package store

import (
	"container/list"
	"context"
	"io"
	"log/slog"
	"sync"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/prefix"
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

// Config configures a Store. The sizes may be zero.
type Config struct {
	Prefixes  *prefix.Folder
	Origin    Origin
	Memory    units.Bytes // the size of the LRU list
	SpoolDir  string
	SpoolSize units.Bytes
	Log       *slog.Logger
}

// Store is the proxy's table of blocks: those in memory, on disk, or being fetched. It is safe for concurrent use.
type Store struct {
	prefixes   *prefix.Folder
	origin     Origin
	memorySize units.Bytes
	open       context.Context // ends at Close, and every fetch with it
	close      context.CancelFunc
	tasks      sync.WaitGroup // fetches and the spool's writer

	// mu guards the fields below, and every buffer, fetch and Window. It is taken after the locks of a receiver, a
	// merger or the budget.
	mu         sync.Mutex
	table      table
	lru        list.List // of *buffer, the most recently used first
	memoryUsed units.Bytes
	spool      spool
}

// New returns an empty store, which must be closed.
func New(config Config) *Store {
	s := &Store{
		prefixes:   config.Prefixes,
		origin:     config.Origin,
		memorySize: config.Memory,
		table:      make(table),
		spool:      newSpool(config),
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

// location is where a block is. If it is in several places, it is the first of these.
type location int

const (
	inPrefix location = iota
	inMemory
	inSpool
	arriving // it is being fetched, or a relay has most of it and is repairing the rest
	absent
)

// locate returns where a block is. The caller must hold mu.
func (s *Store) locate(m video.Manifest, b video.Block) location {
	if s.isInPrefix(m, b) {
		return inPrefix
	}
	switch e := s.table.get(keyOf(m, b)); {
	case e.buffer != nil && e.buffer.isWhole():
		return inMemory
	case e.extent != extent{}:
		return inSpool
	case e.buffer != nil && (e.buffer.fetch != nil || e.buffer.repairers > 0):
		return arriving
	default:
		return absent
	}
}

func (s *Store) isInPrefix(m video.Manifest, b video.Block) bool {
	return m.BlockBytes(b).To <= s.prefixes.Held(m.Version)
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
	return s.table.get(keyOf(m, b)).buffer.share()
}

// Held returns the length of a version's prefix.
func (s *Store) Held(v video.Version) units.Bytes { return s.prefixes.Held(v) }

// Lacking estimates which of the given packets would have to come from the origin. It samples a long run, and each
// sampled block stands for those since the previous sample.
func (s *Store) Lacking(m video.Manifest, packets span.Span[video.Packet]) []span.Span[video.Packet] {
	const maxSamples = 64
	packets = packets.Clip(span.Of(video.PacketsIn(s.Held(m.Version)), video.PacketsIn(m.Known())))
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

// Copies returns a block as it is in memory and in the spool, where it is there. The two may have come by different
// ways, so one can be right and the other wrong.
func (s *Store) Copies(m video.Manifest, b video.Block) (copies [][]byte) {
	for _, data := range [][]byte{s.Peek(m, b), s.readSpool(m, b)} {
		if data != nil {
			copies = append(copies, data)
		}
	}
	return copies
}

// Discard drops the copies of a block that has failed its hash, so that the next Get fetches it again.
func (s *Store) Discard(m video.Manifest, b video.Block) {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := keyOf(m, b)
	s.dropExtent(k)
	if buf := s.table.get(k).buffer; buf != nil && buf.isWhole() {
		s.evict(buf)
		s.table.set(k, entry{}) // a window may still pin the buffer, but no lookup finds it
	}
}

// Usage returns the bytes in the LRU list, and the size of the spool's file.
func (s *Store) Usage() (memory, spool units.Bytes) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.memoryUsed, s.spool.fileSize()
}
