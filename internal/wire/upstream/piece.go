package upstream

import (
	"context"
	"errors"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
)

// maxAttempts limits the requests for one piece.
const maxAttempts = 3

// piece is a part of a fetch.
//
// TCP waits a second before it retransmits a lost SYN, and doubles its timeout whenever a retransmission is lost too
// (RFC 6298). That soon outlasts a viewer's buffer. So the rest of a stuck piece is requested again on another
// connection, but only once a later request has been answered, much as in RACK (RFC 8985). While the daemon or the
// whole link stands still, a second request would only bring a second copy.
type piece struct {
	fetcher *Fetcher
	turn    *turn
	request Request
	changed chan<- struct{} // signalled when take may have a new result

	mu         sync.Mutex // guards the fields below
	data       []byte
	taken      int // how much of data take has returned
	progressed time.Time
	gap        time.Duration // the longest time without progress so far
	ended      bool
	err        error
}

// run returns when the piece is whole, or every attempt has failed.
func (p *piece) run(ctx context.Context) {
	f := p.fetcher
	ctx, cancel := context.WithCancel(ctx)
	var attempts sync.WaitGroup
	defer attempts.Wait()
	defer cancel()
	results := make(chan error, maxAttempts)
	p.attempt(ctx, &attempts, results)

	for started, failed := 1, 0; ; {
		stuckTime := StuckTime(f.config.Source.RoundTrips().Current)
		select {
		case err := <-results:
			if failed++; err == nil || errors.Is(err, ErrResent) || failed == started {
				if err == nil {
					f.queue.arrived(p.turn, p.longestGap())
				}
				f.queue.leave(p.turn)
				p.update(func() { p.ended, p.err = true, err })
				return
			}
		case <-time.After(stuckTime / 2):
			progressed := p.lastProgress()
			isStuck := time.Since(progressed) > stuckTime*3/4 // the second tick with no progress
			f.queue.change(func(time.Time) { p.turn.isStuck = isStuck })
			mayBeLossy := f.config.MayBeLossy == nil || f.config.MayBeLossy()
			switch {
			case started == maxAttempts || p.request.Bulk || !mayBeLossy:
			case !f.path.hasAnsweredSince(progressed):
				attempts.Go(func() { f.path.probe(ctx, f.config.Source, progressed.Add(stuckTime/4)) })
			case isStuck && f.queue.startHedge(p.turn):
				defer f.queue.endHedge()
				started++
				p.attempt(ctx, &attempts, results)
			}
		}
	}
}

// attempt starts a request for the bytes that have not arrived.
func (p *piece) attempt(ctx context.Context, attempts *sync.WaitGroup, results chan<- error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.progressed = time.Now()
	w, r := &attemptWriter{piece: p, began: p.progressed, at: len(p.data)}, p.request
	if _, r.Ranges = byterange.Cut(r.Ranges, units.Bytes(w.at)); len(r.Ranges) == 0 {
		results <- nil
		return
	}
	attempts.Go(func() { results <- p.fetcher.config.Source.Get(ctx, w, r) })
}

// attemptWriter receives one attempt's response. Whichever attempt is ahead extends the piece's data.
type attemptWriter struct {
	*piece
	began time.Time
	at    int
}

func (w *attemptWriter) Write(data []byte) (int, error) {
	w.fetcher.path.recordAnswer(w.began)
	w.fetcher.fetched.Add(int64(len(data)))
	w.update(func() {
		if known := len(w.data) - w.at; known < len(data) {
			w.data = append(w.data, data[known:]...)
			w.gap, w.progressed = max(w.gap, time.Since(w.progressed)), time.Now()
		}
	})
	w.at += len(data)
	return len(data), nil
}

func (p *piece) update(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	wait.Notify(p.changed)
}

// take returns the data that has arrived since the last call, whether the piece has ended, and if so its error.
func (p *piece) take() (data []byte, ended bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	data, p.taken = p.data[p.taken:], len(p.data)
	return data, p.ended, p.err
}

func (p *piece) lastProgress() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.progressed
}

func (p *piece) longestGap() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.gap
}

// pathCheck finds out whether the daemon answers at all. The zero value is ready to use.
type pathCheck struct {
	mu       sync.Mutex // guards the fields below
	answered time.Time  // when the latest request that has been answered was sent
	probed   time.Time
}

func (c *pathCheck) hasAnsweredSince(t time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.answered.After(t)
}

func (c *pathCheck) recordAnswer(sent time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if sent.After(c.answered) {
		c.answered = sent
	}
}

// probe pings the daemon, unless it is before notBefore or another piece has just done so.
func (c *pathCheck) probe(ctx context.Context, source Source, notBefore time.Time) {
	c.mu.Lock()
	now := time.Now()
	isDue := !now.Before(notBefore) && now.Sub(c.probed) >= stuckAfter/2
	if isDue {
		c.probed = now
	}
	c.mu.Unlock()
	if isDue && source.Ping(ctx) == nil {
		c.recordAnswer(now)
	}
}
