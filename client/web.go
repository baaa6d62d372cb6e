package client

import (
	"cmp"
	"context"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"patchcast/internal/daemon"
	"patchcast/internal/receive"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/watch"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

// Pages is an http.Handler that serves the proxy's watch pages from this host, at /watch. Videos played in them arrive
// by multicast. The caller is responsible for access control, and must call Close.
type Pages struct{ site *watch.Site }

// Pages returns a new handler for the watch pages.
func (c *Client) Pages() *Pages {
	manifests, _ := lru.New[manifestKey, video.Manifest](maxCachedManifests) // fails only for a size below 1
	return &Pages{site: watch.New(watch.Config{
		Library: webLibrary{Daemon: c.proxy, client: c, manifests: manifests},
		Key:     func(*http.Request, string) string { return "" },
		Proxy:   c.proxy.URL(),
	})}
}

func (p *Pages) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := p.site.Handle(w, r); err != nil && !byterange.IsCutShort(err) {
		status := cmp.Or(wire.StatusOf(err), http.StatusBadGateway)
		if status == http.StatusUnauthorized { // the client's token was refused, so do not prompt the browser
			status = http.StatusBadGateway
		}
		daemon.Refuse(w, r, status, err)
	}
}

// Close ends every viewing that the pages have started.
func (p *Pages) Close() { p.site.Close() }

// webLibrary implements watch.Library.
type webLibrary struct {
	*upstream.Daemon
	client    *Client
	manifests *lru.Cache[manifestKey, video.Manifest]
}

type manifestKey struct {
	id     string
	pinned video.Version
}

const maxCachedManifests = 64

// Find falls back to the cached manifest if the proxy refuses the token. After the proxy's token changes, the old token
// remains valid for finishing a video.
func (l webLibrary) Find(ctx context.Context, id string, v video.Version) (video.Manifest, error) {
	key := manifestKey{id, v}
	m, err := l.client.proxy.Pinned(ctx, id, v)
	if err == nil {
		l.manifests.Add(key, m)
	} else if cached, ok := l.manifests.Get(key); ok && wire.StatusOf(err) == http.StatusUnauthorized {
		return cached, nil
	}
	return m, err
}

func (l webLibrary) Segments(ctx context.Context, m video.Manifest) (video.Segments, error) {
	return l.client.proxy.Segments(ctx, m, 0)
}

func (l webLibrary) Attend(ctx context.Context, _ video.Manifest, p wire.Presence) error {
	return l.client.tell(ctx, p).err
}

func (l webLibrary) Open(r *http.Request, m video.Manifest, start watch.Start) (watch.Viewing, error) {
	config := receive.PlaybackConfig{
		Video: m, Start: start.Offset, Lead: start.Lead, Live: start.Live, Asked: time.Now(),
	}
	v, err := l.client.openLeg(context.WithoutCancel(r.Context()), config, Options{})
	if err != nil {
		return nil, err
	}
	v.playback.SetSpeed(1) // the page reports any other speed
	return webViewing{v.playback, v}, nil
}

// webViewing is one leg, since the page itself moves between renditions.
type webViewing struct {
	*receive.Playback
	*leg
}

func (v webViewing) Notice() string { return v.source.Notice() }
func (v webViewing) Close() error   { return v.close() }

// Continues accepts any offset that is kept until the viewing fails, because a playback follows its player's seeks.
func (v webViewing) Continues(from units.Bytes) bool {
	return v.Err() == nil && v.Keeps(from)
}
