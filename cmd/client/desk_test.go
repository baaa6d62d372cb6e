package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

// proxyAwaitingDesk returns a proxy with no videos, and a channel that gets each desk that waits at it.
func proxyAwaitingDesk(t *testing.T) (*httptest.Server, <-chan wire.Desk) {
	desks := make(chan wire.Desk, 10)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var a wire.DeskAnnouncement
		if json.NewDecoder(r.Body).Decode(&a) == nil && a.Waits {
			desks <- a.Desk
			<-r.Context().Done()
		}
		_, _ = io.WriteString(w, map[string]string{"/v1/videos": "[]", "/v1/desks": "{}"}[r.URL.Path])
	}))
	t.Cleanup(server.Close)
	return server, desks
}

func TestADeskFollowsALaptopToAnotherSite(t *testing.T) {
	first, atFirst := proxyAwaitingDesk(t)
	second, atSecond := proxyAwaitingDesk(t)
	var near atomic.Pointer[httptest.Server]
	near.Store(first)
	d := &desk{port: 1, locate: func(context.Context, io.Writer) (upstream.Config, error) {
		return upstream.Config{URL: near.Load().URL}, nil
	}}
	if err := d.find(t.Context(), io.Discard); err != nil {
		t.Fatal(err)
	}
	var following sync.WaitGroup
	t.Cleanup(func() {
		following.Wait()
		d.site.Load().close()
	})
	following.Go(func() { d.follow(t.Context(), "") })

	before := <-atFirst
	near.Store(second)
	first.Listener.Close()
	first.CloseClientConnections()
	if after := <-atSecond; after.Secret == before.Secret {
		t.Error("the first site's pages could still use the desk")
	}
}
