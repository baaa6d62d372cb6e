package proxy

import (
	"context"
	"io"
	"net/http"

	"patchcast/internal/daemon"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/proxy/internal/admission"
	"patchcast/proxy/internal/cache"
)

// admitClient answers a client's request for a lease.
func (p *proxy) admitClient(r *http.Request, m video.Manifest, request wire.LeaseRequest) (daemon.Grant, error) {
	viewer := admission.Viewer{Who: daemon.Caller(r), Video: m, Request: request}
	if !request.Unicast {
		viewer.Path, viewer.NoPath = p.sender.PathTo(r)
	}
	return p.admission.Admit(r.Context(), viewer)
}

// servedVideos implements daemon.Videos, for clients and plain downloads.
type servedVideos struct {
	*cache.Cache
	demand *demand
}

func (s servedVideos) Hashes(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, error) {
	return s.ForClient().Hashes(ctx, m, p)
}

func (s servedVideos) Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	return s.count(m, ranges, s.ForClient().Fetch(ctx, w, m, ranges...))
}

func (s servedVideos) FetchChecked(
	ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range,
) error {
	return s.count(m, ranges, s.ForDownload().FetchChecked(ctx, w, m, ranges...))
}

// count adds one request to the demand for m if ranges began at its first byte, which every viewer gets once. A fetch
// that has failed does not count, since the viewer will ask again. count returns the fetch's error.
func (s servedVideos) count(m video.Manifest, ranges []byterange.Range, err error) error {
	if err == nil && ranges[0].From == 0 && !m.Live {
		s.demand.add(m.Version)
	}
	return err
}

// recheck handles a client's report that a block has failed its hash.
func (p *proxy) recheck(w http.ResponseWriter, r *http.Request) error {
	m, block, err := daemon.Numbered(p.cache.Catalog(), r, video.Manifest.Blocks)
	if err != nil {
		return err
	}
	if err := p.cache.ForClient().Recheck(r.Context(), m, block); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// maxPresence is the size limit of a wire.Presence, which has an id.
const maxPresence = 32 << 10

// attend counts what a client's player has shown.
func (p *proxy) attend(_ *http.Request, presence wire.Presence) (wire.PresenceAnswer, error) {
	m, err := daemon.Find(p.cache.Catalog(), presence.ID)
	if err != nil {
		return wire.PresenceAnswer{}, err
	}
	next, err := p.audience.Attend(m, presence)
	return wire.PresenceAnswer{Next: wire.SecondsOf(next)}, err
}
