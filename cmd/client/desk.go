package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"patchcast/client"
	"patchcast/internal/daemon"
	"patchcast/internal/receive"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

// desk serves the pages of whichever proxy this host has found, and lets that proxy's own pages fetch from them.
type desk struct {
	locate   func(ctx context.Context, notices io.Writer) (upstream.Config, error)
	network  multicast.Network
	port     uint16
	site     atomic.Pointer[site] // nil until a proxy has been found
	used     atomic.Int64         // when a request last ended, in Unix seconds
	requests atomic.Int64         // those that are running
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
	config, err := d.locate(ctx, notices)
	if err != nil {
		return err
	}
	s := &site{Desk: wire.Desk{Port: d.port, Secret: rand.Text()}}
	polling := config
	polling.Timeout = wire.DeskInterval + 5*time.Second
	if s.proxy, err = upstream.New(polling); err != nil {
		return err
	}
	if s.client, err = newClient(config); err != nil {
		s.proxy.Close()
		return err
	}
	s.pages = s.client.Pages()
	old := d.site.Load()
	_, err = s.client.List(ctx)
	if err != nil || old != nil && old.proxy.URL() == s.proxy.URL() && old.greet(ctx) == nil {
		s.close()
		return err
	}
	_ = s.greet(ctx) // follow tries again
	d.site.Swap(s).close()
	return nil
}

// announce tells the proxy of this desk. An older proxy does not want to know.
func (s *site) announce(ctx context.Context, a wire.DeskAnnouncement) (*wire.Rehearsal, error) {
	a.Desk = s.Desk
	answer, err := s.proxy.AnnounceDesk(ctx, a)
	if wire.StatusOf(err) == http.StatusNotFound {
		err = nil
	}
	return answer.Rehearsal, err
}

func (s *site) greet(ctx context.Context) error {
	_, err := s.announce(ctx, wire.DeskAnnouncement{})
	return err
}

// attend keeps the proxy told, and takes part in its rehearsals, until it does not answer.
func (d *desk) attend(ctx context.Context, s *site) {
	receiver := multicast.NewReceiver(multicast.ReceiverConfig{Network: d.network})
	path := func() (multicast.Path, error) { return s.proxy.Path(d.network, "") }
	isInUse := func(bool) bool {
		return d.requests.Load() > 0 || time.Since(time.Unix(d.used.Load(), 0)) < wire.DeskInterval
	}
	for a := (wire.DeskAnnouncement{Waits: true}); ; {
		next := time.Now().Add(wire.DeskInterval)
		rehearsal, err := s.announce(ctx, a)
		if a.Heard = nil; rehearsal != nil {
			a.Heard = new(receive.Rehearse(ctx, *rehearsal, receiver, path, isInUse))
		} else if err != nil || !wait.For(ctx, time.Until(next)) {
			return
		}
	}
}

// follow attends to the proxy until ctx ends. When that fails it looks for a proxy, since a laptop may have moved.
func (d *desk) follow(ctx context.Context, lastProblem string) {
	for searched := time.Now().Add(-wire.DeskInterval); ctx.Err() == nil; {
		if s := d.site.Load(); s != nil && lastProblem == "" {
			d.attend(ctx, s)
		}
		wait.For(ctx, time.Until(searched.Add(wire.DeskInterval)))
		searched = time.Now()
		var problem string
		if err := d.find(ctx, io.Discard); err != nil {
			problem = err.Error()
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
	d.requests.Add(1)
	defer d.requests.Add(-1)
	defer func() { d.used.Store(time.Now().Unix()) }()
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
		d.ServeHTTP(w, r)
	})).ServeHTTP(w, r)
}
