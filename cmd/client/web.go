package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

type web struct {
	NoOpen  bool    `help:"Open no browser."`
	Wait    bool    `help:"Keep looking for a proxy if none answers at the start."`
	AtLogin *string `enum:"on,off" placeholder:"on|off" help:"Do not run now, but start at each login from now on, or no longer."`
}

// Help adds to the command's help.
func (*web) Help() string {
	return "Prints the address of the library's page, and serves it until stopped. " +
		"What is played there, or on the proxy's own pages on this host, comes by multicast."
}

// defaultWebAddress is tried first, because a browser stores resume positions separately for each port.
const defaultWebAddress = "127.0.0.1:8402"

func (w *web) Run(ctx context.Context, root *commands) error {
	if w.AtLogin != nil {
		return setAtLogin(*w.AtLogin == "on", root.Connection)
	}
	listener, err := net.Listen("tcp", defaultWebAddress)
	if err != nil {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return err
	}
	defer listener.Close()
	d := &desk{
		locate: func(ctx context.Context, notices io.Writer) (upstream.Config, error) {
			return root.Locate(ctx, "proxy", notices)
		},
		network: multicast.System(slog.Default()),
		port:    netip.MustParseAddrPort(listener.Addr().String()).Port(),
	}
	defer func() { d.site.Load().close() }()
	var problem string
	if err := d.find(ctx, stderr); err != nil && !w.Wait {
		return err
	} else if err != nil {
		problem = err.Error()
		fmt.Fprintln(stderr, "client: waiting for a proxy:", problem)
	}

	secret := "/" + rand.Text()
	ownPages := guard(listener.Addr().String(), secret, d)
	server := &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.HasPrefix(r.URL.Path, wire.DeskRoute) {
				d.serveProxysPage(w, r)
				return
			}
			ownPages.ServeHTTP(w, r)
		}),
	}
	go func() { _ = server.Serve(listener) }() // returns only when the server is closed
	defer server.Close()

	address := "http://" + listener.Addr().String() + secret + "/watch"
	if _, err := fmt.Println(address); err != nil {
		return err
	}
	if !w.NoOpen {
		go openBrowser(address)
	}
	d.follow(ctx, problem)
	return nil
}

// guard restricts pages to the user who started the command. The secret path keeps out other users of this host and
// other web sites. If a site does learn the path, the Host, Origin and Sec-Fetch-Site checks still reject its requests
// (DNS rebinding and CSRF).
func guard(host, secret string, pages http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		site, from := r.Header.Get("Sec-Fetch-Site"), r.Header.Get("Origin")
		isForeign := site == "cross-site" || site == "same-site" ||
			from != "" && from != "null" && from != "http://"+host
		rest, hasSecret := cutSecret(r.URL.Path, secret)
		isPageRoute := rest == "/watch" || strings.HasPrefix(rest, "/watch/") || strings.HasPrefix(rest, "/v1/videos/")
		switch {
		case r.Host != host || isForeign:
			http.Error(w,
				"only the address that client web has printed may be used, and by no other site", http.StatusForbidden)
		case !hasSecret || !isPageRoute:
			http.NotFound(w, r)
		default:
			w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
			http.StripPrefix(secret, pages).ServeHTTP(w, r)
		}
	})
}

func openBrowser(address string) {
	command := []string{"xdg-open"}
	switch runtime.GOOS {
	case "darwin":
		command = []string{"open"}
	case "windows":
		command = []string{"rundll32", "url.dll,FileProtocolHandler"}
	}
	// Use a background context, because the browser outlives this command.
	if err := exec.CommandContext(context.Background(), command[0], append(command[1:], address)...).Run(); err != nil {
		fmt.Fprintf(stderr, "client: cannot open a browser (%v); the page is served, so open it yourself\n", err)
	}
}
