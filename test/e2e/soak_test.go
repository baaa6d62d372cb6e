//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"patchcast/internal/video"
)

var soak = flag.Duration("soak", 0, "how long the soak test has viewers come")

// holdings are what a daemon must give back.
type holdings struct {
	goroutines  map[string]int // by the function that started them
	descriptors float64
	memberships int
	heapMB      float64 // without the block cache, which is there to keep what has passed
}

func (h holdings) String() string {
	goroutines := 0
	for _, count := range h.goroutines {
		goroutines += count
	}
	return fmt.Sprintf("%d goroutines, %v descriptors, %d groups and %.2f MB", goroutines, h.descriptors, h.memberships, h.heapMB)
}

// onceMB allows for the tables that Go's libraries build at their first use, such as those for JSON.
const onceMB = 0.4

// endedMB is for the newest hashes of an event that has ended, which the origin keeps for an hour after the soak.
// TestAnEventThatHasEndedIsKeptClosedForThoseWhoHavePaused sees it go.
const endedMB = 3 * video.PageBlocks * video.HashSize / 1e6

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
	least := holdings{descriptors: math.Inf(1), heapMB: math.Inf(1)}
	for range 30 {
		text := h.metrics(d)
		metric := func(name string) float64 {
			n, _ := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + ` (\S+)`).FindStringSubmatch(text)[1], 64)
			return n
		}
		least.descriptors = min(least.descriptors, metric("process_open_fds"))
		least.heapMB = min(least.heapMB, metric("go_gc_heap_live_bytes")/1e6)
		time.Sleep(110 * time.Millisecond)
	}
	least.memberships = strings.Count(string(read(h.t, fmt.Sprintf("/proc/%d/net/igmp", h.pid))), "EF ") // in 239/8
	return least
}

// goroutinesIn counts those of a stack dump by the function that started them, and leaves out the runtime's own.
func goroutinesIn(dump string) map[string]int {
	counts := make(map[string]int)
	for _, match := range regexp.MustCompile(`(?m)^created by (\S+)`).FindAllStringSubmatch(dump, -1) {
		if !strings.HasPrefix(match[1], "runtime.") {
			counts[match[1]]++
		}
	}
	return counts
}

// busyPath has all kinds of viewer come to a site for the length of the soak, while its origin comes and goes.
type busyPath struct {
	*path
	standbyHost *host
	standby     *daemon
	files       map[string][]byte
	until       time.Time
}

func newBusyPath(t *testing.T, scheme, library string, files map[string][]byte) *busyPath {
	p := &busyPath{path: newPath(t), standbyHost: newHost(t), files: files}
	flags := []string{"--scheme", scheme, "--replan", "20s", "--half-life", "1m", "--encrypt"}
	p.standby = p.standbyHost.origin(library, flags...)
	p.origin = p.originHost.origin(library, append(flags, "--record", t.TempDir(), "--publish-token-file", write(t, "token", "onair"))...)
	p.proxy = p.host.proxy(p.origin.at(p.originAddr), "--standby-origin", p.standby.at(p.wan.plug(p.standbyHost)),
		"--cache-size", "2MB", "--memory", "1MiB", "--encrypt")
	p.viewerHost.drop("meta l4proto udp numgen random mod 100 < 2")
	return p
}

// end returns what the origin, the standby and the proxy hold when they are idle. It has them dump their goroutines,
// which ends them: the metric also counts those that gather the metrics, whose number varies.
func (p *busyPath) end(t *testing.T) []holdings {
	time.Sleep(150 * time.Second) // for idle connections to close, and garbage to be collected
	status := p.proxy.status()
	if status.SpoolUsed > 0 {
		t.Errorf("the spool still takes %v", status.SpoolUsed)
	}
	held := []holdings{p.originHost.holdings(p.origin), p.standbyHost.holdings(p.standby), p.host.holdings(p.proxy)}
	held[2].heapMB -= float64(status.MemoryUsed) / 1e6

	daemons := []*daemon{p.origin, p.standby, p.proxy}
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGQUIT, syscall.SIGCONT} {
		for _, d := range daemons { // together, so that none sees another go
			d.signal(signal)
		}
	}
	for i, d := range daemons {
		d.wait()
		held[i].goroutines = goroutinesIn(d.stderr.String())
	}
	return held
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
		p := newBusyPath(t, scheme, library, files)
		before := newBusyPath(t, scheme, library, files).end(t) // of a twin that has had no viewer

		p.until = time.Now().Add(*soak)
		leavers := p.viewerHost.crowd(p.url(), "--duration", soak.String(), "--demand", "20", "--watch", "7s", "--seed", "2")
		stayers := p.viewerHost.crowd(p.url(), "--duration", soak.String(), "--demand", "20")
		browsers := make(chan int, 1)
		go func() { browsers <- p.browsers() }()
		events := p.events(t, source)
		t.Logf("%d clients, %d browsers, and %d events and failovers", leavers().Intact+stayers().Intact, <-browsers, events)
		mayGrowMB := []float64{onceMB + float64(events)*endedMB, onceMB, onceMB}
		for i, after := range p.end(t) {
			b := before[i]
			t.Logf("the %s went from %v to %v", []string{"origin", "standby", "proxy"}[i], b, after)
			if len(after.goroutines) == 0 || !maps.Equal(after.goroutines, b.goroutines) {
				t.Errorf("its goroutines were %v, and are %v", b.goroutines, after.goroutines)
			}
			if after.descriptors > b.descriptors || after.memberships > b.memberships || after.heapMB > b.heapMB+mayGrowMB[i] {
				t.Error("it has not given everything back")
			}
		}
	})
}
