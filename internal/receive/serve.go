package receive

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Indexed is a query string to append to the URL for a player that has been configured not to scan an unindexed file.
const Indexed = "?indexed"

const (
	copyBuffer = 32 << 10
	// unblockInterval is how often the player model is consulted again about a read that is waiting for data.
	unblockInterval = 20 * time.Millisecond
)

// ServeHTTP serves the view of a stored video to a player, whole or in byte ranges. A request that only reads ahead
// waits for the stream. A request that is a seek moves reception to the new position.
func (v View) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p := v.playback
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		http.Error(w, "only GET and HEAD are allowed", http.StatusMethodNotAllowed)
		return
	}
	scans := p.video.Unindexed && scansUnindexedFiles(r)
	err := byterange.Serve(w, r, byterange.File{
		Size:      v.size,
		Tag:       string(p.video.Version),
		MediaType: p.video.MediaType,
		Copy: func(to io.Writer, ranges ...byterange.Range) error {
			for _, part := range ranges {
				if err := v.copy(r.Context(), byterange.Flushing(to, w), part, scans); err != nil {
					return err
				}
			}
			return nil
		},
	})
	if err != nil && !byterange.IsCutShort(err) {
		http.Error(w, err.Error(), cmp.Or(wire.StatusOf(err), http.StatusBadGateway))
	}
}

// Copy writes part of the video to w as its blocks are checked, for a player that does not scan the whole file first.
// It returns io.EOF if a live event ends within part.
func (p *Playback) Copy(ctx context.Context, w io.Writer, part byterange.Range) error {
	return p.copy(ctx, w, part, false)
}

// scansUnindexedFiles reports whether r comes from a player that reads all of an unindexed file before it starts to
// play.
func scansUnindexedFiles(r *http.Request) bool {
	isNamed := func(name string) bool { return strings.Contains(r.UserAgent(), name) }
	return slices.ContainsFunc([]string{"Lavf", "mpv", "VLC"}, isNamed) && "?"+r.URL.RawQuery != Indexed
}

// copy writes a byte range to w as its blocks are checked. If scans is set, the player may be scanning an unindexed
// file.
func (p *Playback) copy(ctx context.Context, w io.Writer, rest byterange.Range, scans bool) error {
	request := p.openRequest(rest.From, scans)
	defer p.closeRequest(request)
	buf := make([]byte, min(rest.Len(), copyBuffer))
	var speed speedMeter
	for !rest.Empty() {
		_, hasWaited, err := p.await(ctx, request, rest)
		if err != nil {
			return err
		} else if hasWaited {
			speed.reset()
		}
		n, err := p.buffer.tryRead(buf[:min(units.Bytes(len(buf)), rest.Len())], rest.From)
		if err != nil {
			return err
		}
		rest.From += units.Bytes(n)
		p.recordRead(request, rest.From)
		offered := time.Now()
		if _, err := w.Write(buf[:n]); err != nil {
			return err
		}
		p.measureSpeed(&speed, rest.From, time.Since(offered))
	}
	return nil
}

// Ready waits until the player may read at offset from, and returns how far it may read without waiting again. It
// returns io.EOF at the end of the video.
func (p *Playback) Ready(ctx context.Context, from units.Bytes) (units.Bytes, error) {
	request := p.openRequest(from, false)
	defer p.closeRequest(request)
	ready, _, err := p.await(ctx, request, span.Of(from, p.video.Size))
	return from + ready, err
}

// await waits until the first byte of part is checked, and returns how many bytes from there on are.
func (p *Playback) await(
	ctx context.Context, request *player.Request, part byterange.Range,
) (ready units.Bytes, hasWaited bool, err error) {
	for ; ; hasWaited = true {
		ready, changed, err := p.buffer.ready(part.From)
		if ready > 0 {
			return ready, hasWaited, nil
		} else if err != nil {
			return 0, hasWaited, err
		}
		if !hasWaited {
			defer p.starve()()
		}
		if part.From < p.joined {
			p.unblock(request, part)
		}
		select {
		case <-ctx.Done():
			return 0, true, ctx.Err()
		case <-changed:
		case <-time.After(unblockInterval):
		}
	}
}

func (p *Playback) openRequest(from units.Bytes, scans bool) *player.Request {
	if from < p.video.RoundDown(p.start) {
		p.buffer.gateUntil(0, 0) // open the gate: the player reads before the start offset, and will seek there itself
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.player.Open(from, scans)
}

func (p *Playback) closeRequest(r *player.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.player.Close(r)
}

func (p *Playback) recordRead(r *player.Request, to units.Bytes) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.player.Read(r, to, time.Now())
	p.screen.read = p.player.Reached()
}

// unblock handles a request that is waiting for the first byte of part. It asks the player model what to fetch
// immediately, and moves reception if the model finds that the player has seeked.
func (p *Playback) unblock(r *player.Request, part byterange.Range) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A skip may have used up the reserve that the deadlines count on. The picture then shows how little is in hand.
	if s := p.screen; s.hasSkipped && s.hasBegun && (p.curve.TimeAt(part.From)-s.at).Abs() < beginsWith {
		p.player.Want(player.WantedAt(p.curve, s.at))
	}
	needed := p.player.Needed(time.Now())
	verdict := p.player.Blocked(r, part.From, p.receiver.arriving(), time.Now())
	if verdict.Sought {
		p.markPlaying(false, needed)
		p.markPlaying(true, p.player.Start())
		p.receiver.seek(p.player.Need())
		p.buffer.playFrom(p.player.Start())
		p.screen.at, p.screen.hasBegun = p.curve.TimeAt(part.From), false
	} else if verdict.Hastened {
		p.followPlayer(0)
	}
	end := min(verdict.Fetch.To, p.video.RoundUp(part.To))
	p.receiver.FetchNow(span.Of(video.PacketsIn(verdict.Fetch.From), video.PacketsIn(end)))
}
