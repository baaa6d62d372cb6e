package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Videos returns the manifests of the daemon's videos.
func (d *Daemon) Videos(ctx context.Context) ([]video.Manifest, error) {
	var videos []video.Manifest
	if err := d.call(ctx, http.MethodGet, "/v1/videos", nil, &videos); err != nil {
		return nil, err
	}
	for _, m := range videos {
		if err := m.Validate(); err != nil {
			return nil, fmt.Errorf("%v: %w", d, err)
		}
	}
	return videos, nil
}

// Manifest returns the manifest of the current version of a video.
func (d *Daemon) Manifest(ctx context.Context, id string) (video.Manifest, error) {
	return d.Pinned(ctx, id, "")
}

// Pinned is Manifest for a viewer who is to go on with version v, unless that is empty. A daemon that does not know the
// parameter returns the current version.
func (d *Daemon) Pinned(ctx context.Context, id string, v video.Version) (video.Manifest, error) {
	var m video.Manifest
	query := url.Values{"id": {id}}
	if v != "" {
		query.Set("v", string(v))
	}
	if err := d.call(ctx, http.MethodGet, "/v1/manifest?"+query.Encode(), nil, &m); err != nil {
		return m, markNoVideo(err)
	}
	if err := m.Validate(); err != nil {
		return m, fmt.Errorf("%v: %w", d, err)
	}
	return m, nil
}

// Renditions asks a proxy which rendition of a video its site takes.
func (d *Daemon) Renditions(ctx context.Context, id string) (r wire.Renditions, err error) {
	if err := d.call(ctx, http.MethodGet, "/v1/renditions?id="+url.QueryEscape(id), nil, &r); err != nil {
		return r, err
	}
	for _, m := range r.List {
		err = cmp.Or(err, m.Validate())
	}
	if r.Index(r.Chosen) < 0 {
		err = errors.New("the chosen rendition is not listed")
	}
	return r, err
}

// Hashes fetches page p of a video's block hashes.
func (d *Daemon) Hashes(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, error) {
	page := make(video.Hashes, m.PageBytes(p).Len())
	return page, d.do(
		ctx,
		http.MethodGet,
		fmt.Sprintf("/v1/versions/%s/hashes/%d", m.Version, p),
		http.Header{},
		nil,
		func(r *http.Response) error {
			if _, err := io.ReadFull(r.Body, page); err != nil {
				return fmt.Errorf("read hashes from %v: %w", d, err)
			}
			return nil
		},
	)
}

// Start returns the byte offset from which to play a video in order to begin at the play time at.
func (d *Daemon) Start(ctx context.Context, m video.Manifest, at time.Duration) (units.Bytes, error) {
	var start wire.Start
	err := d.call(ctx, http.MethodGet, fmt.Sprintf("/v1/versions/%s/start/%d", m.Version, at/time.Second), nil, &start)
	return max(0, min(start.Offset, m.Size-1)), err
}

// Segments returns the segments of an MPEG-TS video, omitting the first skip of them.
func (d *Daemon) Segments(ctx context.Context, m video.Manifest, skip int) (segments video.Segments, err error) {
	path := fmt.Sprintf("/v1/versions/%s/segments?mid&skip=%d", m.Version, skip)
	if err := d.call(ctx, http.MethodGet, path, nil, &segments); err != nil {
		return segments, err
	}
	return segments, segments.Validate(m)
}

// Curve returns the curve of a video's bytes against play time.
func (d *Daemon) Curve(ctx context.Context, m video.Manifest) (curve video.Curve, err error) {
	if err := d.call(ctx, http.MethodGet, fmt.Sprintf("/v1/versions/%s/curve", m.Version), nil, &curve); err != nil {
		return curve, err
	}
	return curve, curve.Validate(m)
}

// Picture returns a video's picture for the library's page.
func (d *Daemon) Picture(ctx context.Context, m video.Manifest) (image []byte, err error) {
	read := func(r *http.Response) (err error) {
		image, err = io.ReadAll(io.LimitReader(r.Body, int64(video.MaxPictureSize)))
		return err
	}
	err = d.do(ctx, http.MethodGet, "/v1/picture?id="+url.QueryEscape(m.ID), http.Header{}, nil, read)
	return image, err
}

// Link asks a proxy for a signed URL, which plays one video without a token.
func (d *Daemon) Link(ctx context.Context, request wire.LinkRequest) (wire.Link, error) {
	return ask[wire.Link](ctx, d, http.MethodPost, "/v1/links", request)
}

// Subtitles returns a video's subtitle tracks.
func (d *Daemon) Subtitles(ctx context.Context, m video.Manifest) (tracks []subtitle.Track, err error) {
	if m.Subtitles == "" {
		return nil, nil
	}
	err = d.call(ctx, http.MethodGet, "/v1/subtitles?id="+url.QueryEscape(m.ID), nil, &tracks)
	return tracks, markNoVideo(err)
}

// Want tells the daemon which blocks the holder of a lease needs from its on-demand stream. It returns the blocks that
// the holder must fetch over HTTP instead. The wants replace any earlier ones, unless wants.More is set.
func (d *Daemon) Want(ctx context.Context, id wire.LeaseID, wants wire.Wants) (wire.Unicast, error) {
	return ask[wire.Unicast](ctx, d, http.MethodPut, "/v1/leases/"+url.PathEscape(string(id))+"/wants", wants)
}

// Recheck tells a proxy that a block failed its hash, and returns once the proxy has checked its own copy.
func (d *Daemon) Recheck(ctx context.Context, m video.Manifest, b video.Block) error {
	return d.call(ctx, http.MethodPost, fmt.Sprintf("/v1/versions/%s/recheck/%d", m.Version, b), nil, nil)
}

// Report sends a proxy's report to the origin, and returns the origin's directions.
func (d *Daemon) Report(ctx context.Context, report wire.Report) (wire.Directions, error) {
	return ask[wire.Directions](ctx, d, http.MethodPost, "/v1/reports", report)
}

// AnnounceDesk tells a proxy that client web runs on this host.
func (d *Daemon) AnnounceDesk(ctx context.Context, a wire.DeskAnnouncement) (wire.DeskAnswer, error) {
	return ask[wire.DeskAnswer](ctx, d, http.MethodPost, "/v1/desks", a)
}

// Attend tells a proxy what a player has shown.
func (d *Daemon) Attend(ctx context.Context, p wire.Presence) (wire.PresenceAnswer, error) {
	return ask[wire.PresenceAnswer](ctx, d, http.MethodPost, "/v1/presences", p)
}

// Audience returns an origin's report on a video's viewers.
func (d *Daemon) Audience(ctx context.Context, id string) (wire.AudienceReport, error) {
	return ask[wire.AudienceReport](ctx, d, http.MethodGet, "/v1/audience?id="+url.QueryEscape(id), nil)
}

// Rehearse has an origin test its sites, and waits for the result.
func (d *Daemon) Rehearse(ctx context.Context, request wire.RehearsalRequest) (wire.Rehearsed, error) {
	return ask[wire.Rehearsed](ctx, d, http.MethodPost, "/v1/rehearsals", request)
}

// Command gives an origin one of the operator's commands.
func (d *Daemon) Command(ctx context.Context, command wire.Command) (wire.OrderStatus, error) {
	return ask[wire.OrderStatus](ctx, d, http.MethodPost, "/v1/commands", command)
}

// ExchangeOrders brings orders to an origin, and returns all that the origin knows.
func (d *Daemon) ExchangeOrders(ctx context.Context, own wire.Orders) (wire.Orders, error) {
	return ask[wire.Orders](ctx, d, http.MethodPost, "/v1/orders", own)
}

// Probe asks the daemon to send a test multicast to this host.
func (d *Daemon) Probe(ctx context.Context) (wire.Probe, error) {
	return ask[wire.Probe](ctx, d, http.MethodPost, "/v1/probes?"+wire.ProbeLeadQuery, nil)
}

// Status returns the status of an origin or of a proxy.
func Status[S wire.OriginStatus | wire.ProxyStatus](ctx context.Context, d *Daemon) (S, error) {
	return ask[S](ctx, d, http.MethodGet, "/v1/status", nil)
}

// Ping makes a minimal request, in order to measure the round-trip time.
func (d *Daemon) Ping(ctx context.Context) error {
	return d.call(ctx, http.MethodGet, "/healthz", nil, nil)
}

// ask is call for a route whose answer needs no checking.
func ask[Answer any](ctx context.Context, d *Daemon, method, path string, in any) (answer Answer, err error) {
	err = d.call(ctx, method, path, in, &answer)
	return answer, err
}
