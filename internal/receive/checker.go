package receive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/wire/upstream"
)

// maxRefetches is how many times a block that fails its hash is fetched again before the viewing fails. One retry is
// normally enough, but the proxy may be replacing its own damaged copy at that moment.
const maxRefetches = 3

// checker writes received packets to the buffer, and publishes each block once it matches its hash. It hashes on its
// own goroutine, so that fetching a page of hashes never delays incoming packets.
type checker struct {
	source       CheckedSource
	log          *slog.Logger
	video        video.Manifest
	buffer       *buffer
	edge         *video.Edge // nil unless the video is live
	pages        *simplelru.LRU[video.Page, video.Hashes]
	refetched    atomic.Int64
	warnBadBlock rate.Sometimes

	wake chan struct{}
	// mu guards whole, the completed blocks that are waiting to be checked.
	mu    sync.Mutex
	whole []video.Block
}

func newChecker(m video.Manifest, b *buffer, source CheckedSource, edge *video.Edge, log *slog.Logger) *checker {
	// Four pages are enough, because the patch and the stream each use one or two at a time. NewLRU fails only for a
	// size below one.
	pages, _ := simplelru.NewLRU[video.Page, video.Hashes](4, nil)
	return &checker{
		source:       source,
		log:          log,
		video:        m,
		buffer:       b,
		edge:         edge,
		pages:        pages,
		wake:         make(chan struct{}, 1),
		warnBadBlock: rate.Sometimes{Interval: 10 * time.Second},
	}
}

// WriteAt implements Store.
func (c *checker) WriteAt(p []byte, off int64) (int, error) {
	n, err := c.buffer.file.WriteAt(p, off)
	if err != nil {
		err = fmt.Errorf("cannot store the video, which needs %v of disk: %w", c.video.Known(), errors.Unwrap(err))
	}
	return n, err
}

// ReadAt implements Store.
func (c *checker) ReadAt(p []byte, off int64) (int, error) { return c.buffer.file.ReadAt(p, off) }

// Whole implements Store.
func (c *checker) Whole(b video.Block) {
	c.mu.Lock()
	c.whole = append(c.whole, b)
	c.mu.Unlock()
	wait.Notify(c.wake)
}

// run checks and publishes blocks as they are completed. It returns nil once every block is published.
func (c *checker) run(ctx context.Context, first video.Page) error {
	// Prefetch the first page of hashes while the head is being fetched.
	if _, err := c.page(ctx, first); err != nil {
		return err
	}
	data := make([]byte, c.video.BlockSize)
	var early []video.Block // blocks of a live event that arrived before their hashes
	var grown <-chan struct{}
	for left := c.video.Blocks(); left > 0; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-c.wake:
		case <-grown:
		}
		c.mu.Lock()
		whole := slices.Concat(early, c.whole)
		c.whole, early = nil, nil
		c.mu.Unlock()
		known := c.video.Blocks()
		if c.edge != nil {
			var has video.Growth
			has, grown = c.edge.Now()
			known = has.To()
			if has.End > 0 {
				c.buffer.endAt(has.End) // before publishing the last block, so that its zero padding is never read
			}
			if c.video.Channel {
				if err := c.buffer.forget(has.Kept); err != nil {
					return fmt.Errorf("cannot make a buffer file: %w", err)
				}
			}
		}
		for _, b := range whole {
			if b >= known {
				early = append(early, b)
				continue
			}
			at := c.video.BlockBytes(b)
			if c.buffer.isForgotten(at.From) {
				continue
			}
			if err := c.check(ctx, b, data[:at.Len()]); err != nil {
				return err
			}
			c.buffer.publish(at)
			left--
		}
	}
	return nil
}

// check verifies block b against its hash, and fetches the block again if it does not match. data is scratch space of
// the block's size.
func (c *checker) check(ctx context.Context, b video.Block, data []byte) error {
	at := c.video.BlockBytes(b)
	for refetches := 0; ; refetches++ {
		page, err := c.page(ctx, b.Page())
		if err != nil {
			return err
		}
		if _, err := c.buffer.file.ReadAt(data, int64(at.From)); err != nil {
			return err
		}
		if page.Match(b, data) {
			return nil
		}
		if refetches == maxRefetches {
			return fmt.Errorf(
				"block %d of %q keeps failing its hash: the file may be damaged at the origin",
				b,
				c.video.ID,
			)
		}
		c.warnBadBlock.Do(
			func() { c.log.Warn("a block failed its hash; fetching it again", "video", c.video.ID, "block", b) },
		)
		c.pages.Remove(b.Page())
		err = new(upstream.Retrier).Do(ctx, c.log, func() error {
			if err := c.source.Recheck(ctx, c.video, b); err != nil {
				return err
			}
			return c.source.Fetch(ctx, io.NewOffsetWriter(c, int64(at.From)), c.video, at)
		})
		if err != nil {
			return err
		}
		c.refetched.Add(int64(at.Len()))
	}
}

func (c *checker) page(ctx context.Context, p video.Page) (video.Hashes, error) {
	if c.edge != nil {
		has, _ := c.edge.Now()
		if page, ok := has.Page(p); ok {
			return page, nil
		}
	}
	page, ok := c.pages.Get(p)
	if ok {
		return page, nil
	}
	err := new(upstream.Retrier).Do(ctx, c.log, func() (err error) {
		page, err = c.source.Hashes(ctx, c.video, p)
		return err
	})
	if err == nil {
		c.pages.Add(p, page)
	}
	return page, err
}
