//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"patchcast/internal/video/clip"
	"patchcast/internal/wire"
)

// keepNothing are the flags of a proxy that only relays.
var keepNothing = []string{"--memory", "0", "--spool-size", "0"}

// table prints figures in gigabits for each CPU-second, and compares each with the baselines taken so far.
type table struct {
	*lab
	multicat, bare figure
}

// take calls start, unless -rows leaves out all of the titles, and prints a row for each meter that it returns.
func (t *table) take(start func() []meter, titles ...string) figure {
	if !must(regexp.MatchString(*rows, fmt.Sprint(titles))) {
		return nil
	}
	defer t.clear()
	figures := t.measure(start()...)
	for i, f := range figures {
		fmt.Printf("  %-38s %-22v", titles[i], f)
		if t.multicat != nil {
			fmt.Printf(" times multicat: %-22v", f.over(t.multicat))
		}
		if t.bare != nil {
			fmt.Printf(" of the bare loop: %v", f.over(t.bare))
		}
		fmt.Println()
	}
	return figures[0]
}

// peers starts a process for each of count streams.
func (l *lab) peers(count int, start func(group string) process) []meter {
	var processes []process
	for i := range count {
		processes = append(processes, start(fmt.Sprintf("239.1.0.%d:5004", i+1)))
	}
	l.sleep(2 * time.Second)
	return []meter{paced(count, processes...)}
}

func (l *lab) bareSender(streams int) process {
	return l.start(os.Args[0], "-bare", fmt.Sprint(streams), "-burst", fmt.Sprint(l.burst), l.file)
}

func (l *lab) throughput(title string) {
	fmt.Printf("\nGigabits for each CPU-second: %s\n", title)
	t, many, relayed := &table{lab: l}, 1000/l.scale, 500/l.scale

	t.multicat = t.take(func() []meter {
		return l.peers(50, func(group string) process { return l.start("multicat", "-p", "256", l.file, group) })
	}, "multicat, 50 streams")
	if l.flags == nil {
		t.take(func() []meter {
			return l.peers(10, func(group string) process {
				// ffmpeg drops the padding that makes up most of the clip, so -muxrate restores the bit rate.
				return l.start("ffmpeg", "-nostdin", "-v", "error", "-re", "-i", l.file, "-c", "copy",
					"-muxrate", "8M", "-f", "mpegts", "udp://"+group+"?pkt_size=1316")
			})
		}, "ffmpeg -re, 10 streams")
	}
	t.take(func() []meter {
		hosts := l.bridged(3)
		origin := hosts[0].origin("0s")
		proxy := hosts[1].proxy(origin, keepNothing...)
		hosts[2].start("patchcast", "load", "--proxy", proxy.url, "--viewers", "50", "--demand", "1000")
		l.sleep(4 * time.Second)
		return []meter{origin.multicast(50), proxy.multicast(50)}
	}, "origin, 50 streams across a bridge", "proxy, relaying those")

	t.bare = t.take(func() []meter {
		return []meter{paced(many, l.bareSender(many))}
	}, fmt.Sprintf("bare send loop, %d streams", many))
	t.take(func() []meter {
		origin := l.origin("0s")
		origin.holdLeases(many, 2*time.Second)
		return []meter{origin.multicast(many)}
	}, fmt.Sprintf("origin, %d streams", many))
	t.take(func() []meter {
		proxy := l.proxy(l.origin("1h"))
		proxy.holdLeases(many, 2*time.Second)
		return []meter{proxy.multicast(many)}
	}, fmt.Sprintf("proxy, %d streams from its cache", many))

	t.bare = nil // a relay is compared with the other loop
	t.bare = t.take(func() []meter {
		l.bareSender(relayed)
		return []meter{paced(relayed, l.start(os.Args[0], "-bare-relay", fmt.Sprint(relayed)))}
	}, fmt.Sprintf("bare relay loop, %d streams", relayed))
	t.take(func() []meter {
		proxy := l.proxy(l.origin("0s"), keepNothing...)
		proxy.holdLeases(relayed, 4*time.Second)
		return []meter{proxy.multicast(relayed)}
	}, fmt.Sprintf("proxy, relaying %d streams", relayed))
}

// keeping measures what it costs a relay to keep what passes. Each stream has its own video, so that each is kept.
func (l *lab) keeping() {
	const streams, warmUp = 50, 12 * time.Second // the heap has grown to its full size by then
	fmt.Printf("\nGigabits for each CPU-second: a proxy that relays %d different videos\n", streams)
	l.library = must(os.MkdirTemp("", ""))
	defer os.RemoveAll(l.library)
	for i := range streams {
		length := time.Duration(*rounds+1)**window + warmUp + 6*time.Second + time.Duration(i)*time.Second/25
		check(clip.Clip{Length: length, Rate: rate}.Save(filepath.Join(l.library, fmt.Sprint(i, ".ts"))))
	}
	relay := func(title string, flags ...string) {
		(&table{lab: l}).take(func() []meter {
			proxy := l.proxy(l.origin("0s"), flags...)
			for _, m := range must(proxy.Videos(l.ctx)) {
				lease := proxy.fastLease(wire.LeaseRequest{Version: m.Version})
				l.undo = append(l.undo, lease.Release)
			}
			l.sleep(warmUp)
			return []meter{proxy.multicast(streams)}
		}, title)
	}
	relay("keeping nothing", keepNothing...)
	relay("keeping in memory", "--spool-size", "0", "--cache-size", "0")
	relay("keeping in memory and on disk")
}
