package cache

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

const (
	// metadataSize bounds the memory for hashes, segments and subtitles. It is in addition to --memory, which may be
	// zero.
	metadataSize = 32 << 20
	// metadataLinger is how long a request to the origin outlives its last waiter, who may be about to retry.
	metadataLinger = 2 * time.Second
)

// metadataKey names a page of hashes, a list of segments, a curve, or a video's subtitles.
type metadataKey struct {
	kind string // "hashes", "segments", "curve" or "subtitles"
	tag  string // the version, or the tag of the subtitles
	page video.Page
}

// metadata is an LRU cache of the origin's answers about videos. Concurrent misses share one request (singleflight).
type metadata struct {
	open     context.Context // cancelling it cancels every request
	requests sync.WaitGroup

	// mu guards the fields below, and each request's waiters.
	mu      sync.Mutex
	lru     *simplelru.LRU[metadataKey, []byte] // simplelru limits only entries, so used counts the bytes
	used    units.Bytes
	pending map[metadataKey]*metadataRequest
}

type metadataRequest struct {
	waiters int
	idle    *time.Timer
	done    chan struct{} // closed when data and err are set
	data    []byte
	err     error
}

func newMetadata(open context.Context) *metadata {
	c := &metadata{open: open, pending: make(map[metadataKey]*metadataRequest)}
	// NewLRU fails only for a count below one.
	c.lru, _ = simplelru.NewLRU(math.MaxInt, func(_ metadataKey, data []byte) { c.used -= units.Bytes(len(data)) })
	return c
}

type metadataLoader func(context.Context) ([]byte, error)

// get returns the cached answer, or else calls load. The caller must not change the data.
func (c *metadata) get(ctx context.Context, key metadataKey, load metadataLoader) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if data, ok := c.lru.Get(key); ok {
		return data, nil
	}
	r := c.pending[key]
	if r == nil {
		r = c.start(key, load)
	}
	r.waiters++
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		if r.waiters--; c.pending[key] == r {
			r.idle.Reset(metadataLinger)
		}
	}()
	select {
	case <-r.done:
		return r.data, r.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// start runs load in a new goroutine, as the pending request for key. The caller must hold mu.
func (c *metadata) start(key metadataKey, load metadataLoader) *metadataRequest {
	ctx, cancel := context.WithCancel(c.open)
	r := &metadataRequest{done: make(chan struct{})}
	c.pending[key] = r
	r.idle = time.AfterFunc(metadataLinger, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if r.waiters == 0 && c.pending[key] == r {
			delete(c.pending, key)
			cancel()
		}
	})
	c.requests.Go(func() {
		defer cancel()
		r.data, r.err = load(ctx)
		c.finish(key, r)
	})
	return r
}

func (c *metadata) finish(key metadataKey, r *metadataRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r.idle.Stop()
	close(r.done)
	if c.pending[key] != r {
		return // the request was cancelled
	}
	delete(c.pending, key)
	if size := units.Bytes(len(r.data)); r.err == nil && size <= metadataSize {
		c.lru.Add(key, r.data)
		for c.used += size; c.used > metadataSize; {
			c.lru.RemoveOldest()
		}
	}
}

func (c *metadata) remove(key metadataKey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lru.Remove(key)
}
