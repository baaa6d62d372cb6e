package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Request asks for ranges of a video.
type Request struct {
	Video  video.Manifest
	Ranges []byterange.Range
	// Repair, if it names a lease, allows the daemon to answer by multicast. The request then ends with ErrResent.
	Repair wire.Repair
	// Bulk tells a Fetcher that nobody plays the ranges, so that they get only what other fetches leave of the link.
	Bulk bool
	// Background requests use separate connections, on which the daemon sets a lower-priority DSCP.
	Background bool
	// Urgency, if set, tells a Fetcher how urgent the byte at an offset is. It must not call the Fetcher.
	// Default: first come, first served.
	Urgency func(offset units.Bytes) Urgency
	// Notify, if set, is called with the wire.NoticeHeader of each response, which is usually empty.
	Notify func(notice string)
}

// ErrResent means that the daemon answered a repair by multicast, since other receivers may lack the same packets.
var ErrResent = errors.New("the packets have been sent again by multicast")

// Get makes one HTTP request, and writes its ranges to w in order. Use a Fetcher for anything that a viewer waits for.
func (d *Daemon) Get(ctx context.Context, w io.Writer, r Request) error {
	header := http.Header{"Range": {byterange.Format(r.Ranges)}}
	if r.Repair.Lease != "" {
		header.Set(wire.LeaseHeader, string(r.Repair.Lease))
	}
	if r.Repair.Parity {
		header.Set(wire.ParityHeader, "?1")
	}
	if r.Background {
		header.Set(wire.PriorityHeader, wire.Background)
	}
	path := fmt.Sprintf("/v1/versions/%s/data", r.Video.Version)
	return d.do(ctx, http.MethodGet, path, header, nil, func(response *http.Response) error {
		if r.Notify != nil {
			r.Notify(response.Header.Get(wire.NoticeHeader))
		}
		if response.StatusCode == http.StatusNoContent && r.Repair.Lease != "" {
			return ErrResent
		}
		if err := byterange.Read(w, response, r.Ranges, r.Video.Size); err != nil {
			if wire.IsFull(err) { // a viewer may be shown this, so it must not name the daemon's address
				return err
			}
			return fmt.Errorf("fetch from %v: %w", d, err)
		}
		return nil
	})
}
