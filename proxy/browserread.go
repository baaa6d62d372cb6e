package proxy

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

// Continues implements watch.Viewing.
func (v *browserViewing) Continues(from units.Bytes) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.player.Continues(from, time.Now())
}

// SetSpeed implements watch.Viewing.
func (v *browserViewing) SetSpeed(speed float64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.player.SetSpeed(speed, time.Now())
}

// Want implements watch.Viewing.
func (v *browserViewing) Want(end units.Bytes) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.player.Want(end)
	wait.Notify(v.wanted)
}

// Copy implements watch.Viewing.
func (v *browserViewing) Copy(ctx context.Context, w io.Writer, rest byterange.Range) error {
	out := &countingWriter{w: w, viewing: v}
	var retrier upstream.Retrier
	for !rest.Empty() {
		end, err := v.Ready(ctx, rest.From)
		if err != nil {
			return err
		}
		end = min(end, rest.To)
		began := time.Now()
		v.addWaiting(+1)
		_ = retrier.Do(ctx, discardLog, func() error {
			out.written = 0
			err = v.cache.ForBrowser().FetchChecked(ctx, out, v.video, span.Of(rest.From, end))
			rest.From += out.written
			// Stop retrying if the viewer has gone. Also stop if nothing has been sent within firstByteTimeout, since
			// the viewer can then still get an HTTP error that gives the cause.
			if out.err != nil || !out.begun && !wire.IsFull(err) && time.Since(began) > firstByteTimeout {
				return nil //nolint:nilerr // this only stops the retrying
			}
			return err
		})
		v.addWaiting(-1)
		if err != nil {
			return err
		}
		v.hold.Needs(rest.From)
		v.mu.Lock()
		v.player.Sent(rest.From)
		v.mu.Unlock()
	}
	return nil
}

// addWaiting changes the number of reads that wait for the site.
func (v *browserViewing) addWaiting(change int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.waiting += change
	v.player.Active(time.Now())
}

// firstByteTimeout is how long Copy retries a failing fetch while it has sent nothing.
const firstByteTimeout = 2 * time.Second

// discardLog silences the retries' warnings about the origin, since the reporter logs its failures once for all
// viewers.
var discardLog = slog.New(slog.DiscardHandler)

// Ready implements watch.Viewing.
func (v *browserViewing) Ready(ctx context.Context, at units.Bytes) (units.Bytes, error) {
	const maxAtOnce = 4 << 20 // so that Copy regularly reports the viewer's position to its hold
	if at >= v.video.Size {
		return 0, io.EOF
	} else if at >= v.liveFrom {
		end, err := v.awaitLive(ctx, at)
		return min(end, v.video.RoundUp(at+maxAtOnce)), err
	}
	for {
		v.mu.Lock()
		end, rest, isSeek := v.player.Allowed(at, time.Now())
		v.mu.Unlock()
		if isSeek {
			if err := v.renewGrants(ctx, at); err != nil {
				return 0, err
			}
		}
		if end > at {
			return min(end, v.liveFrom, v.video.RoundUp(at+maxAtOnce)), nil
		}
		select {
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-v.wanted:
		case <-time.After(rest):
		}
	}
}

// awaitLive is Ready for the part of a live event that is sent as it arrives. It waits briefly for the relay to receive
// the newest blocks, which would otherwise cross the WAN a second time by unicast.
func (v *browserViewing) awaitLive(ctx context.Context, at units.Bytes) (units.Bytes, error) {
	const timeout, step = 2 * receive.RelayGrace, 25 * time.Millisecond
	m, b := v.video, v.video.BlockAt(at)
	has, err := v.edge.Await(ctx, b+1)
	if err == nil {
		err = v.renewGrants(ctx, at)
	}
	if err != nil {
		return 0, err
	}
	end := cmp.Or(has.End, m.BlockBytes(has.To()).From)
	if at >= end {
		return 0, io.EOF
	}
	newest := max(b, m.BlockAt(end-m.Rate.In(timeout)))
	for waited := time.Duration(0); newest == b && !v.cache.Has(m, b) && waited < timeout; waited += step {
		wait.For(ctx, step)
	}
	for b = max(b+1, newest); b < has.To() && v.cache.Has(m, b); {
		b++
	}
	return min(end, m.BlockBytes(b).From), nil
}

// countingWriter counts the bytes sent to a viewer. It also records the write error, so that Copy can distinguish a
// failure of the viewer's connection from a failure of the cache.
type countingWriter struct {
	w       io.Writer
	viewing *browserViewing
	written units.Bytes
	begun   bool
	err     error
}

func (c *countingWriter) Write(p []byte) (n int, err error) {
	c.viewing.countRequest()
	c.viewing.addWaiting(-1)
	n, c.err = c.w.Write(p)
	c.viewing.addWaiting(+1)
	c.begun = true
	c.written += units.Bytes(n)
	c.viewing.server.CountSent(units.Bytes(n))
	return n, c.err
}
