package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/wire"
)

// An event's growth is sent at most once per growthInterval, and at least once per heartbeat.
const (
	growthInterval = 100 * time.Millisecond
	heartbeat      = time.Second
)

// serveGrowth streams a line of JSON whenever a live event has grown, until the event ends.
func serveGrowth(w http.ResponseWriter, r *http.Request, videos Videos) error {
	m, err := Version(videos.Catalog(), video.Version(r.PathValue("version")))
	if err != nil {
		return err
	}
	if !m.Live {
		return wire.Errorf(http.StatusNotFound, "%q is not a live event", m.ID)
	}
	ctx := r.Context()
	edge := videos.Edge(ctx, m)
	growth, err := edge.Await(ctx, 0)
	if err != nil {
		return wire.Errorf(cmp.Or(wire.StatusOf(err), http.StatusBadGateway), "%v", err)
	}
	from := video.Block(growth.To().Page()) * video.PageBlocks
	if n, err := strconv.ParseUint(r.URL.Query().Get("from"), 10, 62); err == nil {
		from = video.Block(n)
	}

	Unbuffered(w)
	w.Header().Set("Content-Type", "application/jsonl")
	for lines := json.NewEncoder(w); r.Method == http.MethodGet; {
		if lines.Encode(growth.Since(from)) != nil || http.NewResponseController(w).Flush() != nil || growth.End > 0 {
			break
		}
		from = growth.To()
		wait.For(ctx, growthInterval)
		quiet, cancel := context.WithTimeout(ctx, heartbeat)
		growth, err = edge.Await(quiet, from+1)
		lost := ctx.Err() != nil || err != nil && quiet.Err() == nil
		cancel()
		if lost {
			break // the caller reconnects, and gets the error as the response to that request
		}
	}
	return nil //nolint:nilerr // the response has begun, so it is too late for an error status
}

// Unbuffered asks a reverse proxy, such as nginx, to forward the response without buffering it.
func Unbuffered(w http.ResponseWriter) { w.Header().Set("X-Accel-Buffering", "no") }
