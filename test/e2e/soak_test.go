//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

var soak = flag.Duration("soak", 0, "how long the soak test has viewers come")

// holdings are what a daemon must give back.
type holdings struct {
	goroutines, descriptors, memberships float64
	heapMB                               float64 // without the block cache, which is there to keep what has passed
}

// onceMB allows for the tables that Go's libraries build at their first use, such as those for JSON.
const onceMB = 0.4

func (h *host) metrics(d *daemon) string {
	request, err := http.NewRequestWithContext(h.t.Context(), http.MethodGet, d.url()+"/metrics", nil)
	check(h.t, err)
	response, err := (&http.Transport{DialContext: h.dial, DisableKeepAlives: true}).RoundTrip(request)
	check(h.t, err)
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return string(text)
}

// holdings returns the least of several looks, since a request that is under way holds something too.
func (h *host) holdings(d *daemon) holdings {
	least := h.look(d)
	for range 30 {
		time.Sleep(110 * time.Millisecond)
		now := h.look(d)
		least.goroutines = min(least.goroutines, now.goroutines)
		least.descriptors = min(least.descriptors, now.descriptors)
		least.heapMB = min(least.heapMB, now.heapMB)
	}
	return least
}

func (h *host) look(d *daemon) holdings {
	text := h.metrics(d)
	metric := func(name string) float64 {
		n, _ := strconv.ParseFloat(regexp.MustCompile(`(?m)^patchcast_` + name + ` (\S+)`).FindStringSubmatch(text)[1], 64)
		return n
	}
	groups := strings.Count(string(read(h.t, fmt.Sprintf("/proc/%d/net/igmp", h.pid))), "EF ") // those in 239/8
	return holdings{metric("go_goroutines"), metric("process_open_fds"), float64(groups), metric("go_gc_heap_live_bytes") / 1e6}
}

// busyPath has all kinds of viewer come to a site for the length of the soak, while its origin comes and goes.
type busyPath struct {
	*path
	standby *daemon
	files   map[string][]byte
	until   time.Time
}

func (p *busyPath) browsers() (viewings int) {
	var playing sync.WaitGroup
	defer playing.Wait()
	for ; time.Now().Before(p.until); viewings++ {
		id := []string{"a", "b"}[viewings%2]
		playing.Go(func() { p.viewerHost.playPlainly(p.url()+"/v1/videos/"+id+"/play", p.files[id]) })
		time.Sleep(7 * time.Second)
	}
	return viewings
}

// events publishes one, has the site move to its standby and back, and so on.
func (p *busyPath) events(t *testing.T, source string) (count int) {
	for ; time.Now().Before(p.until); count++ {
		id := fmt.Sprint("event", count)
		published := p.originHost.encode(source, "-f", "mpegts", "-method", "PUT",
			"-headers", "Authorization: Bearer onair\r\n", p.origin.url()+"/v1/live/"+id)
		p.viewerHost.play(p.url(), id, "--wait", "--start", "0s").succeeds()
		published()
		time.Sleep(15 * time.Second)
		p.origin.signal(syscall.SIGSTOP)
		await(t, "the site moves", func() bool { return p.proxy.status().Standby() != "" })
		time.Sleep(10 * time.Second)
		p.origin.signal(syscall.SIGCONT)
		await(t, "the site moves back", func() bool { return p.proxy.status().Standby() == "" })
	}
	return count
}

func TestSoak(t *testing.T) {
	if *soak == 0 {
		t.Skip("give -soak 20m to run this test")
	}
	library, source := t.TempDir(), varying(t, 30)
	files := map[string][]byte{
		"a": read(t, saveClip(t, library, "a", 20*time.Second, 1e6)),
		"b": read(t, saveClip(t, library, "b", 40*time.Second, 1e6)),
	}
	together(t, []string{"dynamic", "merge"}, func(t *testing.T, scheme string) {
		p, standbyHost := &busyPath{path: newPath(t), files: files}, newHost(t)
		flags := []string{"--scheme", scheme, "--replan", "20s", "--half-life", "1m", "--encrypt"}
		p.standby = standbyHost.origin(library, flags...)
		p.origin = p.originHost.origin(library, append(flags, "--record", t.TempDir(), "--publish-token-file", write(t, "token", "onair"))...)
		p.proxy = p.host.proxy(p.origin.at(p.originAddr), "--standby-origin", p.standby.at(p.wan.plug(standbyHost)),
			"--cache-size", "2MB", "--memory", "1MiB", "--encrypt")
		p.viewerHost.drop("meta l4proto udp numgen random mod 100 < 2")
		idle := func() []holdings {
			time.Sleep(150 * time.Second) // for idle connections to close, and garbage to be collected
			origin, standby, proxy := p.originHost.holdings(p.origin), standbyHost.holdings(p.standby), p.host.holdings(p.proxy)
			proxy.heapMB -= float64(p.proxy.status().MemoryUsed) / 1e6
			return []holdings{origin, standby, proxy}
		}
		before := idle()

		p.until = time.Now().Add(*soak)
		leavers := p.viewerHost.crowd(p.url(), "--duration", soak.String(), "--demand", "20", "--watch", "7s", "--seed", "2")
		stayers := p.viewerHost.crowd(p.url(), "--duration", soak.String(), "--demand", "20")
		browsers := make(chan int, 1)
		go func() { browsers <- p.browsers() }()
		events := p.events(t, source)
		t.Logf("%d clients, %d browsers, and %d events and failovers", leavers().Intact+stayers().Intact, <-browsers, events)
		for i, after := range idle() {
			t.Logf("the %s went from %+v to %+v", []string{"origin", "standby", "proxy"}[i], before[i], after)
			if b := before[i]; after.goroutines > b.goroutines || after.descriptors > b.descriptors ||
				after.memberships > b.memberships || after.heapMB > b.heapMB+onceMB {
				t.Fail()
			}
		}
		if spool := p.proxy.status().SpoolUsed; spool > 0 {
			t.Errorf("the spool still takes %v", spool)
		}
	})
}
