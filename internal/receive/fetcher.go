package receive

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

const (
	// tick is a fetcher's minimum idle time, before a jitter of ±50%. Losses within one tick are batched into one
	// request.
	tick = 50 * time.Millisecond
	// maxIdleTime is how long a fetcher sleeps when it has nothing scheduled. New work wakes it sooner.
	maxIdleTime = time.Minute
	// A request is late once it has taken upstream.StuckTime longer than its bytes take while a reserve is built. The
	// fetcher then starts another request for the packets that have become due since, up to maxRequests at once.
	maxRequests = 3
)

// A job decides what one fetcher fetches, and when. The jobs are patching, repairing and expediting.
type job interface {
	// due returns the packets that should have been stored by now. The caller must hold the receiver's mu.
	due(now time.Time) []packets
	// idleTime returns how long the fetcher can sleep before a packet at or after floor becomes due, unless it is
	// woken. The caller must hold the receiver's mu.
	idleTime(now time.Time, floor video.Packet) time.Duration
	// wakeDelay returns how long the fetcher waits after being woken, before it checks what is due.
	wakeDelay() time.Duration
	// fetch downloads the ranges that are assigned to q, and writes them to q.
	fetch(ctx context.Context, q *request, ranges []byterange.Range) error
}

// patching is the job that fetches the patch: the packets that no stream will deliver, each when it is needed.
type patching struct{ receiver *Receiver }

// ahead returns now plus Config.Sooner. Packets that are needed by that time are fetched now.
func (p patching) ahead(now time.Time) time.Time {
	if sooner := p.receiver.config.Sooner; sooner != nil {
		return now.Add(sooner())
	}
	return now
}

func (p patching) due(now time.Time) []packets {
	return []packets{p.receiver.reception.Patch(p.ahead(now))}
}

func (p patching) idleTime(now time.Time, floor video.Packet) time.Duration {
	return p.receiver.reception.PatchIdleTime(p.ahead(now), floor)
}

func (patching) wakeDelay() time.Duration { return 0 }

func (patching) fetch(ctx context.Context, q *request, ranges []byterange.Range) error {
	return q.fetchUnicast(ctx, ranges)
}

// expediting is the job that fetches urgent packets immediately, such as those passed to [Receiver.FetchNow].
type expediting struct{ receiver *Receiver }

func (r expediting) due(time.Time) []packets                      { return r.receiver.urgent.Spans() }
func (expediting) idleTime(time.Time, video.Packet) time.Duration { return maxIdleTime }
func (expediting) wakeDelay() time.Duration                       { return 0 }

func (expediting) fetch(ctx context.Context, q *request, ranges []byterange.Range) error {
	return q.fetchUnicast(ctx, ranges)
}

// fetcher runs one job. It makes one request at a time, and overlaps requests only when one is late.
type fetcher struct {
	receiver *Receiver
	job      job
	wake     chan struct{}
	idle     chan *request
}

func newFetcher(r *Receiver, j job, count *units.Bytes) *fetcher {
	f := &fetcher{receiver: r, job: j, wake: make(chan struct{}, 1)}
	atOnce := maxRequests
	if r.config.InOrder {
		atOnce = 1
	}
	f.idle = make(chan *request, atOnce)
	for range atOnce {
		q := &request{receiver: r, count: count}
		r.requests = append(r.requests, q)
		f.idle <- q
	}
	return f
}

func (f *fetcher) run(ctx context.Context) error {
	requests, running := errgroup.WithContext(ctx)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-running.Done():
			return cmp.Or(requests.Wait(), context.Cause(ctx))
		case <-f.wake:
			sleep(running, f.job.wakeDelay())
		case due := <-timer.C:
			letSocketDrain(running, due)
		}
		q := <-f.idle
		ranges := f.assignDue(q)
		if len(ranges) == 0 {
			f.idle <- q
			timer.Reset(f.idleTime())
			continue
		}

		ended := make(chan struct{})
		requests.Go(func() error {
			defer close(ended)
			defer func() { f.idle <- q }()
			return f.fetchWithRetry(running, q, ranges)
		})
		playTime := f.receiver.config.Video.Rate.Time(byterange.Total(ranges))
		timer.Reset(upstream.StuckTime(0) + playTime/schedule.QuickSpeed)
		select {
		case <-ended:
			timer.Reset(f.idleTime())
		case due := <-timer.C:
			letSocketDrain(running, due)
			timer.Reset(0)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	if d <= 0 {
		return
	}
	select {
	case <-ctx.Done():
	case due := <-time.After(d):
		letSocketDrain(ctx, due)
	}
}

// letSocketDrain waits briefly if a timer fired later than it was due. A late timer means that the process was not
// running, so packets that seem lost may still be in the socket's receive buffer. Fetching them over HTTP would add
// load to a host that is already short of CPU.
func letSocketDrain(ctx context.Context, due time.Time) {
	const maxTimerDelay, drain, maxWaits = 30 * time.Millisecond, 20 * time.Millisecond, 4
	for waits := 0; time.Since(due) > maxTimerDelay && waits < maxWaits; waits++ {
		select {
		case <-ctx.Done():
			return
		case due = <-time.After(drain):
		}
	}
}

func (f *fetcher) idleTime() time.Duration {
	r := f.receiver
	floor := r.floor()
	r.mu.Lock()
	defer r.mu.Unlock()
	return max(tick/2+rand.N(tick), onGrid(min(f.job.idleTime(time.Now(), floor), maxIdleTime)))
}

// onGrid rounds a long sleep down to a common grid, so that timers coalesce. A relay has many timers, and each wake-up
// costs CPU time.
func onGrid(sleep time.Duration) time.Duration {
	const grid = 2 * tick
	if now := time.Now(); sleep > 2*grid {
		return now.Add(sleep).Truncate(grid).Sub(now)
	}
	return sleep
}

func (f *fetcher) assignDue(q *request) []byterange.Range {
	r := f.receiver
	floor := r.floor()
	r.mu.Lock()
	defer r.mu.Unlock()
	return q.assign(f.job.due(time.Now()), floor)
}

// fetchWithRetry fetches the ranges that are assigned to q. Each retry after a failure fetches whatever is due by then.
func (f *fetcher) fetchWithRetry(ctx context.Context, q *request, ranges []byterange.Range) error {
	r := f.receiver
	return r.retrier.Do(ctx, r.config.Log, func() error {
		if ranges == nil {
			ranges = f.assignDue(q)
		}
		if len(ranges) == 0 {
			return upstream.ErrNothingAsked
		}
		err := f.job.fetch(ctx, q, ranges)
		isBrokenOff := err != nil && q.salvage() && !wire.Final(err)

		r.mu.Lock()
		q.pending = nil
		r.mu.Unlock()
		if err != nil || len(ranges) == byterange.MaxRanges {
			r.Wake() // more packets may be due, or another fetcher skipped packets that this request failed to get
		}
		ranges = nil
		if isBrokenOff {
			return nil // the daemon is there, and the next request will get the rest or learn why not
		}
		return err
	})
}
