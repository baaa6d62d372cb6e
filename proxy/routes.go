package proxy

import (
	"net/http"

	"patchcast/internal/daemon"
	"patchcast/internal/daemon/monitor"
	"patchcast/internal/video"
	"patchcast/internal/watch"
)

// addRoutes lists all that a proxy answers.
func (p *proxy) addRoutes(cycles *cycles) *watch.Site {
	admission := &admission{
		origin: p.origin,
		room:   p.room(),
		cycles: cycles,
		merges: newMerges(p.room(), p.sender, p.origin, p.relayConfig),
		lives:  newLives(p.room(), p.sender, p.relayConfig),
	}
	site := watch.New(watch.Config{
		Library:        &browsers{server: p.server, cache: p.cache, admission: admission, demand: p.demand},
		Key:            func(r *http.Request, id string) string { return p.server.Key(r, id, daemon.PageKey) },
		FrameAncestors: p.frameAncestors,
	})
	p.server.HandleVideos(countedVideos{Videos: p.cache, demand: p.demand}, site.Handle)
	p.server.Handle("GET /watch", site.Handle)
	p.server.Handle("GET /watch/{$}", site.Handle)
	p.server.HandleFor(daemon.Link, "GET /watch/{id...}", site.Handle)
	p.server.HandleFor(daemon.Link, "POST /v1/videos/{rest...}", func(w http.ResponseWriter, r *http.Request) error {
		if _, route := daemon.VideoRoute(r); route == "data" {
			return onlyGet(w, r)
		}
		return site.Handle(w, r)
	})
	p.server.Handle("POST /v1/videos", onlyGet) // or it would be redirected to the pattern above
	p.server.HandleLinks()
	p.server.HandleLeases(p.cache, admission.admit)
	p.server.Handle("POST /v1/versions/{version}/recheck/{n}", p.recheck)
	p.sender.HandleProbes(p.server)
	monitor.Handle(p.server, p.status, func() []monitor.Video { return p.videos(cycles.lastThreshold) })
	return site
}

func onlyGet(w http.ResponseWriter, r *http.Request) error {
	return daemon.WrongMethod(w, r, "GET, HEAD")
}

// recheck answers a viewer who has had a block that failed its hash.
func (p *proxy) recheck(w http.ResponseWriter, r *http.Request) error {
	m, block, err := daemon.Numbered(p.cache, r, video.Manifest.Blocks)
	if err != nil {
		return err
	}
	if err := p.cache.Recheck(r.Context(), m, block); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
