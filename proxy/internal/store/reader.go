package store

import (
	"context"
	"io"
	"slices"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/proxy/internal/budget"
)

// MaxBatch is the most blocks that one request has fetched and not yet written.
const MaxBatch = 32

// Reader reads byte ranges from a store, on behalf of one kind of caller. It implements receive.Source.
type Reader struct {
	Store *Store
	Rank  budget.Rank
	// Timeout is the longest wait for the next bytes. Default: there is no limit.
	Timeout time.Duration
}

// Deadline returns the end of a wait that begins now, or the zero time if there is no timeout.
func (r Reader) Deadline() time.Time {
	if r.Timeout == 0 {
		return time.Time{}
	}
	return time.Now().Add(r.Timeout)
}

// Fetch writes ranges of a video to w, one after another.
func (r Reader) Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	for len(ranges) > 0 {
		// The prefix goes straight from its file to w, which for a socket is by sendfile.
		n, err := r.Store.prefixes.Copy(w, m, ranges[0])
		if err != nil {
			return err
		}
		rest := span.Of(ranges[0].From+n, ranges[0].To)
		ranges = ranges[1:]
		if rest.Empty() {
			continue
		}

		// A round trip to the origin can outlast a block, so each request takes as much as possible.
		suffix := []byterange.Range{rest}
		for len(ranges) > 0 && ranges[0].From >= r.Store.Held(m.Version) {
			suffix = append(suffix, ranges[0])
			ranges = ranges[1:]
		}
		if err := r.fetchSuffix(ctx, w, m, suffix); err != nil {
			return err
		}
	}
	return nil
}

// Repair asks the origin for exactly the ranges that a relay has lost. It may return upstream.ErrResent.
func (r Reader) Repair(
	ctx context.Context, w io.Writer, m video.Manifest, repair wire.Repair, ranges ...byterange.Range,
) error {
	return r.Store.origin.Repair(ctx, w, m, repair, ranges...)
}

// fetchSuffix writes ranges that lie beyond the prefix. It fetches whole blocks, for the sake of the next viewer. If
// the store could not keep them, it fetches only the bytes that were asked for.
func (r Reader) fetchSuffix(ctx context.Context, w io.Writer, m video.Manifest, ranges []byterange.Range) error {
	for len(ranges) > 0 {
		limit := r.Store.batchLimit(m, m.BlockAt(ranges[0].From))
		if limit == 0 {
			return r.passThrough(ctx, w, m, ranges)
		}
		var blocks []video.Block
		var parts []byterange.Range
		blocks, parts, ranges = nextBatch(m, ranges, limit)
		if err := r.fetchBatch(ctx, w, m, blocks, parts); err != nil {
			return err
		}
	}
	return nil
}

// batchLimit returns how many blocks from b on a reader should get through the table. If the store would retain none
// of them, that is only b, and only if it is here or on its way already.
func (s *Store) batchLimit(m video.Manifest, b video.Block) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case m.BlockSize <= s.memorySize || len(s.spool.holds[m.Version]) > 0:
		return MaxBatch
	case s.locate(m, b) != absent:
		return 1
	default:
		return 0
	}
}

// nextBatch takes the first blocks of the ranges, up to a limit. Each of the parts lies within one block.
func nextBatch(
	m video.Manifest, ranges []byterange.Range, limit int,
) (blocks []video.Block, parts, rest []byterange.Range) {
	for i, r := range ranges {
		for !r.Empty() {
			b := m.BlockAt(r.From)
			if !slices.Contains(blocks, b) {
				if len(blocks) == limit {
					return blocks, parts, append([]byterange.Range{r}, ranges[i+1:]...)
				}
				blocks = append(blocks, b)
			}
			part := r.Clip(m.BlockBytes(b))
			parts, r.From = append(parts, part), part.To
		}
	}
	return blocks, parts, nil
}

func (r Reader) fetchBatch(
	ctx context.Context, w io.Writer, m video.Manifest, blocks []video.Block, parts []byterange.Range,
) error {
	defer r.Store.Prefetch(m, blocks, r.Rank)()
	// A small part stays in the HTTP server's buffer, so only larger amounts show the caller that the proxy is there.
	const serverBuffer = 8 << 10
	deadline, buffered := r.Deadline(), units.Bytes(0)
	for _, part := range parts {
		data, err := r.Store.Get(ctx, m, m.BlockAt(part.From), r.Rank, deadline)
		if err != nil {
			return err
		}
		start := m.RoundDown(part.From)
		if _, err := w.Write(data[part.From-start : part.To-start]); err != nil {
			return err
		}
		if buffered += part.Len(); buffered >= serverBuffer {
			deadline, buffered = r.Deadline(), 0
		}
	}
	return nil
}

// passThrough writes ranges as they come from the origin.
func (r Reader) passThrough(ctx context.Context, w io.Writer, m video.Manifest, ranges []byterange.Range) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if r.Timeout > 0 {
		timer := time.AfterFunc(r.Timeout, func() { cancel(r.Store.origin.WhySlow(m)) })
		defer timer.Stop()
		w = timeoutWriter{to: w, timer: timer, timeout: r.Timeout}
	}
	err := r.Store.origin.Fetch(ctx, r.Rank, w, m, ranges...)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// timeoutWriter restarts a timer after each write. It stops the timer during the write, so that a slow viewer is not
// taken for a slow link.
type timeoutWriter struct {
	to      io.Writer
	timer   *time.Timer
	timeout time.Duration
}

func (w timeoutWriter) Write(p []byte) (int, error) {
	w.timer.Stop()
	defer w.timer.Reset(w.timeout)
	return w.to.Write(p)
}
