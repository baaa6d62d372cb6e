//go:build linux

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/clip"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

// patches compares the proxy with nginx at serving single blocks to 200 callers: first at the play rate, as patches are
// fetched, and then as fast as possible.
func (l *lab) patches() {
	proxy := l.proxy(l.origin("1h"))
	m := must(proxy.Manifest(l.ctx, "v"))
	config := filepath.Join(l.dir(), "nginx.conf")
	check(os.WriteFile(config, fmt.Appendf(nil, `daemon off; master_process off; pid %s.pid; error_log stderr; events {}
		http { access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000;
  server { listen 127.0.0.1:80; location / { root %s; try_files /v.ts =404; } } }`,
		config, l.library), 0o644))
	nginx := l.start("nginx", "-c", config)
	l.sleep(time.Second)

	serve := func(server process, d *upstream.Daemon, every time.Duration) figure {
		var got atomic.Int64
		var callers sync.WaitGroup
		ctx, stop := context.WithCancel(l.ctx)
		defer callers.Wait()
		defer stop()
		for range 200 {
			callers.Go(func() {
				time.Sleep(rand.N(every))
				for ticks := time.Tick(every); ctx.Err() == nil; <-ticks {
					block := []byterange.Range{m.BlockBytes(rand.N(m.Blocks() - 1))}
					check(d.Get(l.ctx, io.Discard, upstream.Request{Video: m, Ranges: block}))
					got.Add(int64(m.BlockSize))
				}
			})
		}
		return l.measure(meter{func() units.Bytes { return units.Bytes(got.Load()) }, []process{server}})[0]
	}
	for _, pace := range []struct {
		name  string
		every time.Duration
	}{{"at the play rate", 250 * time.Millisecond}, {"flat out", time.Microsecond}} {
		ours := serve(proxy.process, proxy.Daemon, pace.every)
		theirs := serve(nginx, must(upstream.New(upstream.Config{URL: "127.0.0.1:80"})), pace.every)
		fmt.Printf(
			"\nPatches %s, in gigabits for each CPU-second: "+
				"the proxy %v, nginx %v\n  The proxy's CPU over nginx's: %v\n",
			pace.name,
			ours,
			theirs,
			theirs.over(ours),
		)
	}
}

// client compares the CPU time that the client and multicat use to record the same stream from the proxy.
func (l *lab) client() {
	proxy := l.proxy(l.origin("1h", "--threshold", "1m"))
	client := l.start("client", "play", "v", "--proxy", proxy.url, "-o", filepath.Join(l.dir(), "out.ts"))
	l.sleep(time.Second)
	_, leases := proxy.holdLeases(1, 0)
	recording := filepath.Join(l.dir(), "out.ts")
	multicat := l.start("multicat", "-u", "-m", "1340", "@"+leases[0].Stream.Group.String(), recording)
	l.sleep(time.Second)
	both := l.measure(
		paced(1, client),
		meter{func() units.Bytes { return units.Bytes(must(os.Stat(recording)).Size()) }, []process{multicat}},
	)
	fmt.Printf(
		"\nRecording one stream, in gigabits for each CPU-second: "+
			"the client %v, multicat %v\n  The client's CPU over multicat's: %v\n",
		both[0],
		both[1],
		both[1].over(both[0]),
	)
}

// startUp measures start-up latency, with viewers who each watch for a quarter of a second.
func (l *lab) startUp() {
	proxy := l.proxy(l.origin("1h", "--threshold", "10s"))
	var p99 figure
	for round := range *rounds {
		var s struct {
			Startup struct{ P99 float64 } `json:"startup_seconds"`
		}
		load := exec.CommandContext(l.ctx, "patchcast", "load", "--proxy", proxy.url, "--json",
			"--seed", fmt.Sprint(round), "--demand", "12000", "--duration", (2 * *window).String(), "--watch", "250ms")
		check(json.Unmarshal(must(load.Output()), &s))
		p99 = append(p99, 1000*s.Startup.P99)
	}
	fmt.Printf("\nStart-up with 200 new viewers a second: 99%% within %v ms\n", p99)
}

func (l *lab) indexing() {
	l.library = l.dir()
	var data bytes.Buffer
	check(clip.Clip{Length: 2 * time.Minute, Rate: rate}.Write(&data))
	var names []string
	for i := range 4 * runtime.NumCPU() {
		names = append(names, filepath.Join(l.library, fmt.Sprint(i, ".ts")))
		data.Bytes()[video.PacketSize] = byte(i)
		check(os.WriteFile(names[i], data.Bytes(), 0o644))
	}
	l.run("sync")
	l.sleep(3 * time.Second)
	var ours, theirs figure
	for range *rounds {
		began := time.Now()
		l.origin("0s")
		ours = append(ours, time.Since(began).Seconds())
		began = time.Now()
		l.run(
			"sh",
			append([]string{"-c", `printf '%s\n' "$@" | xargs -n 1 -P "$(nproc)" sha256sum`, "sh"}, names...)...)
		theirs = append(theirs, time.Since(began).Seconds())
	}
	fmt.Printf(
		"\nIndexing %v, in seconds: the origin %v, "+
			"sha256sum on all cores %v\n  The origin's time over sha256sum's: %v\n",
		units.Bytes(len(names)*data.Len()),
		ours,
		theirs,
		ours.over(theirs),
	)
}
