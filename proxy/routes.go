package proxy

import (
	"net/http"

	"patchcast/internal/daemon"
	"patchcast/internal/daemon/monitor"
	"patchcast/internal/watch"
	"patchcast/internal/wire"
)

// addRoutes registers the proxy's HTTP routes and health probes. The caller must close the returned site.
func (p *proxy) addRoutes() *watch.Site {
	videos := servedVideos{Cache: p.cache, demand: p.demand}
	library := &browsers{
		running:   p.admission.Running,
		server:    p.server,
		cache:     p.cache,
		link:      p.origin.budget,
		admission: p.admission,
		demand:    p.demand,
		audience:  p.audience,
	}
	site := watch.New(watch.Config{
		Desk:           p.desks.of,
		Library:        library,
		Key:            func(r *http.Request, id string) string { return p.server.Key(r, id, daemon.PageKeyLifetime) },
		IsCutOff:       func() bool { return p.origin.problem() != "" },
		FrameAncestors: p.frameAncestors,
	})
	p.server.HandleVideos(videos, site.Handle)
	p.server.SetUplink(uplink{p.origin.budget, p.origin})
	p.server.Handle("GET /watch", site.Handle)
	p.server.Handle("GET /watch/{$}", site.Handle)
	p.server.HandleFor(daemon.Link, "GET /watch/{id...}", site.Handle)
	p.server.HandleFor(daemon.Link, "POST /v1/videos/{rest...}", func(w http.ResponseWriter, r *http.Request) error {
		if _, route := daemon.VideoRoute(r); route == "data" {
			return onlyGet(w, r)
		}
		return site.Handle(w, r)
	})
	p.server.Handle("POST /v1/videos", onlyGet) // otherwise the mux would redirect it to the pattern above
	p.server.Handle("GET /v1/renditions", func(w http.ResponseWriter, r *http.Request) error {
		renditions, err := library.Renditions(r.Context(), r.URL.Query().Get("id"))
		if err != nil {
			return err
		}
		return daemon.Reply(w, renditions)
	})
	p.server.Handle("POST /v1/presences", daemon.Exchange(maxPresence, p.attend))
	p.server.Handle("POST /v1/desks", daemon.Exchange(maxDeskSize, p.desks.announce))
	p.server.HandleLinks("play")
	p.server.HandleLeases(videos, p.admitClient, p.demand.mark)
	p.server.Handle("POST /v1/versions/{version}/recheck/{n}", p.recheck)
	p.sender.HandleProbes(p.server)
	monitor.Handle(p.server, monitor.Daemon[wire.ProxyStatus]{
		Status: p.status, Videos: p.videos, Catalog: p.cache.Catalog,
	})
	p.server.AddProbes(
		daemon.Probe{Part: "its store", Run: func() { p.cache.Usage() }},
		daemon.Probe{Part: "its budget", Run: func() { p.origin.budget.IsBusy() }},
		daemon.Probe{Part: "its choice of origin", Run: func() { p.origin.problem() }},
		daemon.Probe{Part: "its table of streams", Run: p.admission.Ping},
		daemon.Probe{Part: "its pacer", Run: p.sender.Ping},
	)
	return site
}

func onlyGet(w http.ResponseWriter, r *http.Request) error {
	return daemon.WrongMethod(w, r, "GET, HEAD")
}
