package upstream

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/wire"
)

// Follow reads a live event's growth from the daemon and adds it to edge, until the event or ctx ends. It reconnects
// after a failure. If it gives up or ctx ends, it calls edge.Fail.
func (d *Daemon) Follow(ctx context.Context, m video.Manifest, edge *video.Edge) {
	backoff := wait.Backoff{Min: stuckAfter, Max: stuckAfter}
	for lastUpdate := time.Now(); ; wait.For(ctx, backoff.Jittered()) {
		path := fmt.Sprintf("/v1/versions/%s/growth", m.Version)
		if has, _ := edge.Now(); has.To() > 0 {
			path += fmt.Sprint("?from=", has.To())
		}
		err := d.do(ctx, http.MethodGet, path, http.Header{}, nil, func(r *http.Response) error {
			return readGrowth(r.Body, edge, &lastUpdate)
		})
		switch {
		case err == nil:
			return
		case ctx.Err() != nil:
			edge.Fail(context.Cause(ctx))
			return
		case wire.Final(err) || time.Since(lastUpdate) > eventTimeout:
			edge.Fail(fmt.Errorf("lost the event %q: %w", m.ID, err))
			return
		}
	}
}

// readGrowth adds each line of JSON in body to edge, and sets *lastUpdate after each. It returns nil only when the
// event has ended.
func readGrowth(body io.Reader, edge *video.Edge, lastUpdate *time.Time) error {
	const maxLineBytes = 1 << 20
	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxLineBytes)
	for lines.Scan() {
		var g video.Growth
		if err := json.Unmarshal(lines.Bytes(), &g); err != nil {
			return err
		}
		if err := edge.Add(g); err != nil || g.End > 0 {
			return err
		}
		*lastUpdate = time.Now()
	}
	return cmp.Or(lines.Err(), io.ErrUnexpectedEOF)
}
