package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"patchcast/client"
	"patchcast/internal/daemon"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

// desk serves the pages of whichever proxy this host has found, and lets that proxy's own pages fetch from them.
type desk struct {
	root *commands
	port uint16
	site atomic.Pointer[site] // nil until a proxy has been found
}

// site is this host's link to one proxy.
type site struct {
	wire.Desk
	proxy  *upstream.Daemon
	client *client.Client
	pages  *client.Pages
}

func (s *site) close() {
	if s != nil {
		s.pages.Close()
		s.client.Close()
		s.proxy.Close()
	}
}

// find looks for a proxy, and moves to it unless it is the present one.
func (d *desk) find(ctx context.Context, notices io.Writer) error {
	config, err := d.root.Locate(ctx, "proxy", notices)
	if err != nil {
		return err
	}
	s := &site{Desk: wire.Desk{Port: d.port, Secret: rand.Text()}}
	if s.proxy, err = upstream.New(config); err != nil {
		return err
	}
	if s.client, err = newClient(config); err != nil {
		s.proxy.Close()
		return err
	}
	s.pages = s.client.Pages()
	old := d.site.Load()
	_, err = s.client.List(ctx)
	if err != nil || old != nil && old.proxy.URL() == s.proxy.URL() && old.announce(ctx) == nil {
		s.close()
		return err
	}
	_ = s.announce(ctx) // follow tries again
	d.site.Swap(s).close()
	return nil
}

// announce tells the proxy of this desk. An older proxy does not want to know.
func (s *site) announce(ctx context.Context) error {
	if err := s.proxy.AnnounceDesk(ctx, s.Desk); wire.StatusOf(err) != http.StatusNotFound {
		return err
	}
	return nil
}

// follow keeps the proxy told until ctx ends. While that fails it looks for a proxy, since a laptop may have moved.
func (d *desk) follow(ctx context.Context, lastProblem string) {
	for wait.For(ctx, wire.DeskInterval) {
		var problem string
		if s := d.site.Load(); s == nil || s.announce(ctx) != nil {
			if err := d.find(ctx, io.Discard); err != nil {
				problem = err.Error()
			}
		}
		if problem != lastProblem && ctx.Err() == nil {
			if lastProblem = problem; problem == "" {
				problem = "using the proxy at " + d.site.Load().proxy.URL()
			}
			fmt.Fprintln(stderr, "client:", problem)
		}
	}
}

// ServeHTTP serves the desk's own pages.
func (d *desk) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s := d.site.Load()
	if s == nil {
		err := wire.Errorf(http.StatusServiceUnavailable, "no proxy has been found yet")
		daemon.Refuse(w, r, http.StatusServiceUnavailable, err)
		return
	}
	s.pages.ServeHTTP(w, r)
}

// serveProxysPage serves one video's routes to a page of the proxy. The pass in the path is good for only that video
// and that page's origin, so neither another site nor the holder of a link gains anything by it.
func (d *desk) serveProxysPage(w http.ResponseWriter, r *http.Request) {
	pass, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, wire.DeskRoute), "/")
	http.StripPrefix(wire.DeskRoute+pass, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, origin := d.site.Load(), r.Header.Get("Origin")
		id, _ := daemon.VideoRoute(r)
		if s == nil || !strings.HasPrefix(r.URL.Path, "/v1/videos/") || !daemon.IsToken(pass, s.Pass(origin, id)) {
			http.Error(w, "only the pages of this client's proxy may use it", http.StatusForbidden)
			return
		}
		w.Header().Set("Access-Control-Allow-Origin", origin)
		w.Header().Set("Access-Control-Expose-Headers", "*")
		if r.Method == http.MethodOptions {
			w.Header().Set("Access-Control-Allow-Headers", "Range")
			w.Header().Set("Access-Control-Allow-Private-Network", "true")
			return
		}
		s.pages.ServeHTTP(w, r)
	})).ServeHTTP(w, r)
}
