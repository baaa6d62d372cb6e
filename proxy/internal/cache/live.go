package cache

import (
	"context"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
)

// events tracks the edge of each live event that is being watched at this site. All viewers of an event share one
// request to the origin.
type events struct {
	mu        sync.Mutex // mu guards followed, and the refs of each entry.
	followed  map[video.Version]*followedEvent
	following sync.WaitGroup
}

type followedEvent struct {
	edge *video.Edge
	refs int
	stop context.CancelFunc

	// segmentsLock is a mutex that a waiter can give up on. It guards the fields below.
	segmentsLock    chan struct{}
	segments        video.Segments
	segmentsFetched time.Time
}

// followLinger is how long an event is still followed after its last viewer's request has ended. An HLS player makes a
// new request for each segment.
const followLinger = 10 * time.Second

// Edge returns the edge of the live event m. The edge is kept up to date until ctx ends.
func (c *Cache) Edge(ctx context.Context, m video.Manifest) *video.Edge { return c.follow(ctx, m).edge }

func (c *Cache) follow(ctx context.Context, m video.Manifest) *followedEvent {
	es := &c.events
	es.mu.Lock()
	defer es.mu.Unlock()
	f := es.followed[m.Version]
	if f == nil {
		f = c.startFollowing(m)
		es.followed[m.Version] = f
	}
	f.refs++
	context.AfterFunc(ctx, func() {
		time.AfterFunc(followLinger, func() {
			es.mu.Lock()
			defer es.mu.Unlock()
			f.refs--
			if f.refs == 0 {
				es.forget(m.Version, f)
				f.stop()
			}
		})
	})
	return f
}

// forget removes f from the table, unless a newer entry has replaced it. The caller must hold mu.
func (es *events) forget(v video.Version, f *followedEvent) {
	if es.followed[v] == f {
		delete(es.followed, v)
	}
}

// startFollowing starts to track the edge of event m. It also keeps the event on disk, so that viewers who join,
// rewind or start over cause no block to cross the WAN twice.
func (c *Cache) startFollowing(m video.Manifest) *followedEvent {
	ctx, stop := context.WithCancel(c.open)
	f := &followedEvent{edge: video.NewEdge(), stop: stop, segmentsLock: make(chan struct{}, 1)}
	hold := c.Hold(m)
	if m.Channel {
		c.events.following.Go(func() {
			for wait.For(ctx, time.Second) {
				has, _ := f.edge.Now()
				c.disk.Forget(m, has.Kept)
			}
		})
	}
	c.events.following.Go(func() {
		defer hold.Release()
		c.origin.Follow(ctx, m, f.edge)
		if has, _ := f.edge.Now(); has.End == 0 { // following has failed, so let the next viewer start again
			c.events.mu.Lock()
			c.events.forget(m.Version, f)
			c.events.mu.Unlock()
		}
		<-ctx.Done()
	})
	return f
}

// livePage returns the hashes that exist so far in page p of a live event. It reports false for an older page, which is
// complete and can be fetched like a stored video's.
func (c *Cache) livePage(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, bool, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	has, err := c.Edge(ctx, m).Await(ctx, min(m.BlockAt(m.Recorded), video.Block(p+1)*video.PageBlocks))
	page, ok := has.Page(p)
	return page, ok, viewersError(err)
}

// liveSegments returns the segments of a live event. It asks the origin only for new segments, and caches the list
// briefly, so that the origin gets only a few requests a second.
func (c *Cache) liveSegments(ctx context.Context, m video.Manifest) (video.Segments, error) {
	const ttl = 250 * time.Millisecond
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	f := c.follow(ctx, m)
	select {
	case f.segmentsLock <- struct{}{}:
		defer func() { <-f.segmentsLock }()
	case <-ctx.Done():
		return video.Segments{}, ctx.Err()
	}
	if time.Since(f.segmentsFetched) > ttl {
		more, err := c.origin.Segments(ctx, m, f.segments.Count())
		if err != nil {
			return more, viewersError(err)
		}
		f.segments, f.segmentsFetched = f.segments.Extend(more), time.Now()
	}
	return f.segments, nil
}
