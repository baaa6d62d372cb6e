package cache

import (
	"context"
	"errors"
	"io"
	"iter"
	"slices"
	"sync"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Fetch writes ranges of a video to w, one after another. It checks no hashes.
func (c *Cache) Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	for len(ranges) > 0 {
		fromDisk, err := c.disk.copy(w, m, ranges[0])
		if err != nil {
			return err
		}
		rest := span.Of(ranges[0].From+fromDisk, ranges[0].To)
		ranges = ranges[1:]
		if rest.Empty() {
			continue
		}

		// A round trip to the origin can outlast a block, so as much as possible goes in each.
		suffix := []byterange.Range{rest}
		for len(ranges) > 0 && ranges[0].From >= c.Held(m.Version) {
			suffix = append(suffix, ranges[0])
			ranges = ranges[1:]
		}
		dog := c.startWatchdog(ctx)
		err = c.fetchSuffix(dog.ctx, watchedWriter{to: w, watchdog: dog}, m, suffix)
		if err := dog.stop(err); err != nil {
			return err
		}
	}
	return nil
}

// Repair asks the origin for exactly the ranges that a stream has lost. With a lease, the origin may answer by
// multicast, and Repair then returns upstream.ErrResent.
func (c *Cache) Repair(
	ctx context.Context, w io.Writer, m video.Manifest, repair wire.Repair, ranges ...byterange.Range,
) error {
	return c.askOrigin(ranges, func() error { return c.data.Repair(ctx, w, m, repair, ranges...) })
}

func (c *Cache) fetchFromOrigin(ctx context.Context, w io.Writer, m video.Manifest, ranges []byterange.Range) error {
	return c.askOrigin(ranges, func() error { return c.data.Fetch(ctx, w, m, ranges...) })
}

// askOrigin counts a request that a viewer is waiting for.
func (c *Cache) askOrigin(ranges []byterange.Range, request func() error) error {
	if err := request(); err != nil {
		return viewersError(err)
	}
	c.fetched.Add(int64(byterange.Total(ranges)))
	return nil
}

// fetchSuffix serves ranges that lie beyond the prefix. It fetches whole blocks, so that the memory can keep them for
// the next viewer, unless the memory is too small for one.
func (c *Cache) fetchSuffix(ctx context.Context, w io.Writer, m video.Manifest, ranges []byterange.Range) error {
	mayKeep := c.memory.fits(m.BlockSize) || c.spool.isHeld(m.Version)
	if !mayKeep && !c.memory.expects(blockKey(m, m.BlockAt(ranges[0].From))) {
		return c.fetchFromOrigin(ctx, w, m, ranges)
	}
	for parts := range inBatches(m, ranges) {
		if err := c.fetchThroughMemory(ctx, w, m, parts); err != nil {
			return err
		}
	}
	return nil
}

// blocksAtOnce is the most that one request has fetched and not yet written.
const blocksAtOnce = 32

// inBatches cuts ranges into parts that each lie within a block, and yields those of blocksAtOnce blocks at a time.
func inBatches(m video.Manifest, ranges []byterange.Range) iter.Seq[[]byterange.Range] {
	return func(yield func([]byterange.Range) bool) {
		var parts []byterange.Range
		blocks, last := 0, video.Block(-1)
		for _, r := range ranges {
			for b := m.BlockAt(r.From); b <= m.BlockAt(r.To-1); b++ {
				if b != last && blocks == blocksAtOnce {
					if !yield(parts) {
						return
					}
					parts, blocks = nil, 0
				}
				if b != last {
					blocks++
					last = b
				}
				parts = append(parts, r.Clip(m.BlockBytes(b)))
			}
		}
		yield(parts)
	}
}

// fetchThroughMemory writes parts that each lie within a block. The blocks that are missing come in one request.
func (c *Cache) fetchThroughMemory(ctx context.Context, w io.Writer, m video.Manifest, parts []byterange.Range) error {
	parts, err := c.writeSpooled(w, m, parts)
	if err != nil {
		return err
	}
	keys := make([]memoryKey, len(parts))
	for i, part := range parts {
		keys[i] = blockKey(m, m.BlockAt(part.From))
	}
	for i, flight := range c.memory.getAll(ctx, keys, c.blockLoader(m)) {
		block, err := flight.wait(ctx)
		if errors.Is(err, errNotLent) {
			return c.fetchThroughMemory(ctx, w, m, parts[i:])
		}
		if err != nil {
			return err
		}
		start := m.RoundDown(parts[i].From)
		if _, err := w.Write(block[parts[i].From-start : parts[i].To-start]); err != nil {
			return err
		}
	}
	return nil
}

// buffers are for blocks that only pass through.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// writeSpooled writes the first parts, as far as the spool has them, and returns the rest.
func (c *Cache) writeSpooled(w io.Writer, m video.Manifest, parts []byterange.Range) ([]byterange.Range, error) {
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	for ; len(parts) > 0 && c.spool.has(blockKey(m, m.BlockAt(parts[0].From))); parts = parts[1:] {
		*buffer = slices.Grow((*buffer)[:0], int(m.BlockSize))
		block := c.spool.read(blockKey(m, m.BlockAt(parts[0].From)), *buffer)
		if block == nil {
			break
		}
		start := m.RoundDown(parts[0].From)
		if _, err := w.Write(block[parts[0].From-start : parts[0].To-start]); err != nil {
			return nil, err
		}
	}
	return parts, nil
}

// blockLoader gets blocks from the spool, and those between in one request each. It delivers each as soon as it is
// whole.
func (c *Cache) blockLoader(m video.Manifest) loader {
	return func(ctx context.Context, keys []memoryKey, deliver func([]byte)) error {
		for len(keys) > 0 {
			if block := c.spool.read(keys[0], nil); block != nil {
				deliver(block)
				keys = keys[1:]
				continue
			}
			blocks := []byterange.Range{m.BlockBytes(video.Block(keys[0].number))}
			for len(blocks) < len(keys) && !c.spool.has(keys[len(blocks)]) {
				blocks = append(blocks, m.BlockBytes(video.Block(keys[len(blocks)].number)))
			}
			cutter := &blockCutter{blocks: blocks, deliver: func(block []byte) {
				c.spool.offer(keys[0], block)
				keys = keys[1:]
				deliver(block)
			}}
			if err := c.fetchFromOrigin(ctx, cutter, m, blocks); err != nil {
				return err
			}
		}
		return nil
	}
}

// blockCutter cuts what is written to it into blocks.
type blockCutter struct {
	blocks  []byterange.Range // those not yet begun
	deliver func([]byte)
	data    []byte // of the block that has begun; its capacity is the block's length
}

func (c *blockCutter) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if c.data == nil {
			c.data = make([]byte, 0, c.blocks[0].Len())
			c.blocks = c.blocks[1:]
		}
		n := min(len(rest), cap(c.data)-len(c.data))
		c.data = append(c.data, rest[:n]...)
		rest = rest[n:]
		if len(c.data) == cap(c.data) {
			c.deliver(c.data)
			c.data = nil
		}
	}
	return len(p), nil
}
