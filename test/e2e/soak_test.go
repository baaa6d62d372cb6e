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

// holdings is a snapshot of the resources that a daemon must not leak.
type holdings struct {
	goroutines  map[string]int // counts, keyed by the function that started the goroutines
	descriptors float64
	memberships int
	heapMB      float64 // excludes the block cache, which is meant to stay full
}

func (h holdings) String() string {
	goroutines := 0
	for _, count := range h.goroutines {
		goroutines += count
	}
	return fmt.Sprintf("%d goroutines, %v descriptors, %d groups and %.2f MB", goroutines, h.descriptors, h.memberships, h.heapMB)
}

// onceMB is the heap allowance for tables that Go's libraries build on first use, such as those for JSON.
const onceMB = 0.4

// endedMB is the heap allowance for the newest hashes of an ended event, which the origin keeps for an hour, and so
// past the end of the soak. TestAnEventThatHasEndedIsKeptClosedForThoseWhoHavePaused checks that they are freed.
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

// holdings measures the resources that d holds. It takes the minimum of several samples, since a request in progress
// also holds resources.
func (h *host) holdings(d *daemon) holdings {
	lowest := holdings{descriptors: math.Inf(1), heapMB: math.Inf(1)}
	for range 30 {
		text := h.metrics(d)
		metric := func(name string) float64 {
			n, _ := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + ` (\S+)`).FindStringSubmatch(text)[1], 64)
			return n
		}
		lowest.descriptors = min(lowest.descriptors, metric("process_open_fds"))
		lowest.heapMB = min(lowest.heapMB, metric("go_gc_heap_live_bytes")/1e6)
		time.Sleep(110 * time.Millisecond)
	}
	// Count the group memberships in 239.0.0.0/8.
	lowest.memberships = strings.Count(string(read(h.t, fmt.Sprintf("/proc/%d/net/igmp", h.pid))), "EF ")
	return lowest
}

// goroutinesIn counts the goroutines in a stack dump by the function that started them. It omits the runtime's own.
func goroutinesIn(dump string) map[string]int {
	counts := make(map[string]int)
	for _, match := range regexp.MustCompile(`(?m)^created by (\S+)`).FindAllStringSubmatch(dump, -1) {
		if !strings.HasPrefix(match[1], "runtime.") {
			counts[match[1]]++
		}
	}
	return counts
}

// busyPath is a site that serves every kind of viewer throughout the soak, while its origin repeatedly fails and
// recovers.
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

// end returns the resources that the origin, the standby and the proxy hold once idle. It counts goroutines from a
// SIGQUIT stack dump, which terminates the daemons. The goroutine metric is unsuitable, because it includes a varying
// number of goroutines that gather the metrics.
func (p *busyPath) end(t *testing.T) []holdings {
	time.Sleep(150 * time.Second) // for idle connections to close, and garbage to be collected
	status := p.proxy.status()
	// The site keeps the stored videos that have passed, with their hashes, and nothing of the events.
	if used, stored := status.CacheUsed+status.SpoolUsed, len(p.files["a"])+len(p.files["b"]); float64(used) > 1.02*float64(stored) {
		t.Errorf("the cache takes %v, and the library has %d bytes", used, stored)
	}
	held := []holdings{p.originHost.holdings(p.origin), p.standbyHost.holdings(p.standby), p.host.holdings(p.proxy)}
	held[2].heapMB -= float64(status.MemoryUsed) / 1e6

	daemons := []*daemon{p.origin, p.standby, p.proxy}
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGQUIT, syscall.SIGCONT} {
		for _, d := range daemons { // signal all daemons at each step, so that none sees another exit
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

// events repeatedly publishes an event and then makes the site fail over to its standby and back, until the soak ends.
// It returns the number of events.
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
		before := newBusyPath(t, scheme, library, files).end(t) // the baseline: an identical site with no viewers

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
