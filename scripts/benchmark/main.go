//go:build linux

// Command benchmark measures the daemons' performance. scripts/bench runs it in a new network namespace.
package main

import (
	"context"
	"flag"
	"fmt"
	"net"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"syscall"
	"time"

	"patchcast/multicast"
)

var (
	rounds = flag.Int("rounds", 5, "how many times each figure is taken")
	window = flag.Duration("window", 2*time.Second, "how long each round is")
	only   = flag.String(
		"only",
		"",
		"take only the parts that match: throughput, long-bursts, no-offload, "+
			"encrypt, keeping, patches, client, pacing, start-up, indexing, scale",
	)
	rows  = flag.String("rows", "", "take only the rows of a throughput table whose titles match")
	burst = flag.Int("burst", multicast.DefaultBurst, "the packets in each burst of the bare send loop")
	bare  = flag.Int("bare", 0, "be the bare send loop, with this many streams of the file that is named")
	relay = flag.Int("bare-relay", 0, "be the bare relay loop, with this many streams")
)

var parts = []struct {
	name string
	run  func(*lab)
}{
	{"throughput", func(l *lab) { l.throughput("the defaults") }},
	{"long-bursts", func(l *lab) {
		l.burst = multicast.MaxBurst
		l.flags = []string{"--burst", fmt.Sprint(l.burst)}
		l.throughput(fmt.Sprint("--burst ", l.burst))
	}},
	{"no-offload", func(l *lab) {
		l.run("ethtool", "-K", "lo", "tx-udp-segmentation", "off")
		defer l.run("ethtool", "-K", "lo", "tx-udp-segmentation", "on")
		l.scale, l.offload = 5, "off"
		l.throughput("segmentation offload off, with a fifth of the larger counts of streams")
	}},
	{"encrypt", func(l *lab) {
		l.flags, l.scale = []string{"--encrypt"}, 2
		l.throughput("--encrypt, with half of the larger counts of streams")
	}},
	{"keeping", (*lab).keeping},
	{"patches", (*lab).patches},
	{"client", (*lab).client},
	{"pacing", (*lab).pacing},
	{"start-up", (*lab).startUp},
	{"indexing", (*lab).indexing},
	{"scale", (*lab).scaling},
}

func main() {
	flag.Parse()
	if *bare > 0 {
		bareLoop(flag.Arg(0), *bare, *burst)
	}
	if *relay > 0 {
		bareRelay(*relay)
	}
	// Pdeathsig kills a child when the thread that started it exits, so start them all from this thread.
	runtime.LockOSThread()
	wanted, err := regexp.Compile(*only)
	check(err)
	if interfaces, _ := net.Interfaces(); len(interfaces) == 0 || interfaces[0].Flags&net.FlagUp != 0 {
		check(fmt.Errorf("this is not a new network namespace: run scripts/bench"))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	shared := newLab(ctx)
	for _, part := range parts {
		if wanted.MatchString(part.name) {
			l := *shared
			part.run(&l)
			l.clear()
		}
	}
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
