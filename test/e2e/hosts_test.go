//go:build linux

package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"patchcast/internal/suite"

	"github.com/chromedp/chromedp"
)

// nginx starts nginx with server as the contents of its server block, and waits until addr accepts connections.
func (h *host) nginx(addr, server string) {
	need(h.t, "nginx")
	dir := sharedDir(h.t)
	config := "daemon off; master_process off; pid nginx.pid; events {} http { access_log off; "
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += fmt.Sprintf("%s_temp_path %s; ", kind, dir)
	}
	h.background("nginx", "-p", dir, "-e", "stderr", "-c", write(h.t, "nginx.conf", config+"server { "+server+" } }"))
	h.awaitListener(addr)
}

func (h *host) awaitListener(addr string) {
	await(h.t, addr+" listens", func() bool {
		conn, err := h.dial(h.t.Context(), "tcp", addr)
		return err == nil && conn.Close() == nil
	})
}

// frontEnd returns the nginx location block that docs/network.md gives.
func frontEnd(proxy *daemon) string {
	return `location /tv/ {
		proxy_pass ` + proxy.url() + `/;
		proxy_http_version 1.1;
		proxy_buffering off;
		proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
		proxy_set_header X-Forwarded-Proto $scheme;
		proxy_set_header X-Forwarded-Host $http_host;
		proxy_set_header X-Forwarded-Prefix /tv;
	}`
}

func TestMulticastArrivesOnOrdinaryHosts(t *testing.T) {
	t.Parallel()
	library := t.TempDir()
	file := saveClip(t, library, "v", 8*time.Second, 1e6)
	// Each function reconfigures the path, and returns the URL that the viewer should use. Fixed ports are safe here,
	// because the hosts are network namespaces.
	setUps := map[string]func(t *testing.T, p *path) string{
		"nginx with nothing but proxy_pass": func(_ *testing.T, p *path) string {
			p.host.nginx(p.addr+":80", "listen 80; location / { proxy_pass "+p.proxy.url()+"; }")
			return "http://" + p.addr
		},
		"nginx under a path": func(_ *testing.T, p *path) string {
			p.host.nginx(p.addr+":80", "listen 80; "+frontEnd(p.proxy))
			return "http://" + p.addr + "/tv"
		},
		"nginx on another host": func(_ *testing.T, p *path) string {
			p.proxy.stop()
			p.proxy = p.host.proxy(p.origin.at(p.originAddr), "--front-ends", "192.0.2.0/24,"+p.originAddr)
			addr := p.lan.plug(p.originHost)
			p.originHost.nginx(addr+":80", "listen 80; "+strings.Replace(frontEnd(p.proxy), "127.0.0.1", "10.77.0.2", 1))
			return "http://" + addr + "/tv"
		},
		"a service address on lo": func(_ *testing.T, p *path) string {
			p.host.run("ip address add 10.99.0.1/32 dev lo")
			p.host.run("ip route replace 10.77.1.0/24 dev lan src 10.99.0.1")
			p.viewerHost.run("ip route add 10.99.0.1 via %s", p.addr)
			return p.proxy.at("10.99.0.1")
		},
		"a viewer whose own address is on lo": func(_ *testing.T, p *path) string {
			p.viewerHost.run("ip address add 10.99.0.2/32 dev lo")
			p.viewerHost.run("ip route replace 10.77.1.0/24 dev lan src 10.99.0.2")
			p.host.run("ip route add 10.99.0.2 via 10.77.1.2")
			return p.url()
		},
	}
	together(t, suite.Keys(t, setUps), func(t *testing.T, name string) {
		p := newPath(t)
		p.start(library, nil)
		url := setUps[name](t, p)
		if share := p.viewerHost.play(url, "v").whole(file); share < 0.7 {
			t.Errorf("%.0f%% came by multicast", 100*share)
		}
		p.viewerHost.doctor(url).says("multicast", "arrives on lan")
	})
}

func TestAViewerWhoIsNotRootHearsAProxyOnPort80(t *testing.T) {
	t.Parallel()
	need(t, "setpriv")
	library, dir, p := t.TempDir(), sharedDir(t), newPath(t)
	saveClip(t, library, "v", 6*time.Second, 1e6)
	p.proxy = p.host.proxy(p.originHost.origin(library).at(p.originAddr), "--listen", ":80")
	client, report := filepath.Join(dir, "client"), filepath.Join(dir, "report.json")
	p.viewerHost.run("install %s %s", filepath.Join(bin, "client"), client)
	p.viewerHost.run("setpriv --reuid 65534 --regid 65534 --clear-groups env HOME=%s %s play v --proxy %s -o %s --report %s",
		dir, client, p.addr, os.DevNull, report)
	if r := readReport(t, report); r.MulticastBytes < 2*(r.PatchBytes+r.RepairBytes) {
		t.Errorf("%+v", r)
	}
}

func TestMulticastFollowsAViewerToAnotherInterface(t *testing.T) {
	t.Parallel()
	library := t.TempDir()
	file := saveClip(t, library, "v", 20*time.Second, 1e6)
	together(t, suite.Cases(t, "dynamic", "merge"), func(t *testing.T, scheme string) {
		together(t, suite.Cases(t, "ip link set lan down", "ip link delete lan"), func(t *testing.T, loss string) {
			p := newPath(t)
			p.start(library, nil, "--scheme", scheme)
			v := p.viewerHost.play(p.url(), "v")
			await(t, "the stream runs", func() bool { return p.proxy.status().Sent.Multicast > 200e3 })
			p.viewerHost.run("%s", loss)
			p.lan.name = "dock"
			p.lan.plug(p.viewerHost)
			share := v.whole(file)
			if t.Logf("%.0f%% came by multicast", 100*share); share < 0.65 {
				t.Fail()
			}
		})
	})
}

func TestThePlaylistAndThePageWorkBehindAFrontEnd(t *testing.T) {
	t.Parallel()
	h, library := loopback(t), t.TempDir()
	saveClip(t, library, "a b", 2*time.Second, 1e6)
	proxy := h.proxy(h.origin(library).url())
	// Reserve a port for nginx on 127.0.0.3. Holding it at 127.0.0.2 keeps a wildcard listener from taking it.
	taken, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.2:0")
	check(t, err)
	defer taken.Close()
	addr := strings.Replace(taken.Addr().String(), "127.0.0.2", "127.0.0.3", 1)
	cert, key := certificate(t, "127.0.0.3")
	h.nginx(addr, fmt.Sprintf("listen %s ssl; ssl_certificate %s; ssl_certificate_key %s; %s", addr, cert, key, frontEnd(proxy)))
	base := "https://" + addr + "/tv"

	b := newBrowser(t, chromedp.IgnoreCertErrors, chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.3"))
	b.do(chromedp.Navigate(base + "/"))
	b.await(`document.querySelector("#videos").innerText.includes("--proxy ` + base + `")`)
	b.text(`fetch("v1/playlist.m3u").then((r) => r.text()).then((text) => fetch(text.split("\n")[2])).then((r) => (document.body.id = r.status + r.url))`)
	b.await(`document.body.id === "200` + base + `/v1/videos/a%20b/play"`)
}

func TestTheOperatorIsToldOfViewersThatMulticastDoesNotReach(t *testing.T) {
	t.Parallel()
	library, p := t.TempDir(), newPath(t)
	file := saveClip(t, library, "v", 9*time.Second, 1e6)
	p.start(library, nil)
	p.viewerHost.drop("meta l4proto udp")
	for _, v := range []*viewer{p.viewerHost.play(p.url(), "v"), p.newViewerHost().play(p.url(), "v")} {
		v.whole(file)
	}
	if got := p.proxy.status().Unreached; got.Count != 1 || got.Who[0] != "10.77.1.2" {
		t.Errorf("%+v", got)
	}
	status := p.host.command("patchcast", "status", p.url()).start().succeeds().stdout.String()
	for _, text := range []string{status, p.proxy.stderr.String()} {
		if !strings.Contains(text, "little by multicast") || !strings.Contains(text, "patchcast doctor") {
			t.Errorf("nothing is said in:\n%s", text)
		}
	}
}
