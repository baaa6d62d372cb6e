//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"patchcast/internal/video/clip"
	"patchcast/internal/video/units"
	"patchcast/multicast"
)

const rate units.Rate = 8e6

// lab starts processes, and ends them on clear.
type lab struct {
	ctx     context.Context
	library string
	file    string   // its one video, v
	flags   []string // for both daemons
	addr    string   // of its host
	enter   []string // the command that runs another there; nil for this host
	offload string   // "on" or "off", for segmentation on a bridge's hosts
	burst   int      // of the daemons and the bare loop
	scale   int      // divides the larger counts of streams
	undo    []func()
}

func newLab(ctx context.Context) *lab {
	l := &lab{ctx: ctx, library: must(os.MkdirTemp("", "")), addr: "127.0.0.1", scale: 1}
	l.offload, l.burst = "on", multicast.DefaultBurst
	l.run("ip", "link", "set", "lo", "up", "multicast", "on")
	l.run("ip", "route", "add", "224.0.0.0/4", "dev", "lo")
	l.file = filepath.Join(l.library, "v.ts")
	check(os.Chmod(l.library, 0o755))
	check(clip.Clip{Length: time.Minute + time.Duration(*rounds)**window, Rate: rate}.Save(l.file))
	l.run("ingests", "-p", "256", l.file)
	return l
}

func (l *lab) run(name string, args ...string) {
	if out, err := exec.CommandContext(l.ctx, name, args...).CombinedOutput(); err != nil {
		check(fmt.Errorf("%s: %w: %s", name, err, out))
	}
}

func (l *lab) clear() {
	for _, undo := range slices.Backward(l.undo) {
		undo()
	}
	l.undo = nil
}

func (l *lab) dir() string {
	dir := must(os.MkdirTemp("", ""))
	l.undo = append(l.undo, func() { os.RemoveAll(dir) })
	return dir
}

func (l *lab) sleep(d time.Duration) {
	select {
	case <-l.ctx.Done():
		check(l.ctx.Err())
	case <-time.After(d):
	}
}

type process struct {
	pid int
	log string
}

func (l *lab) start(name string, args ...string) process {
	log := must(os.Create(filepath.Join(l.dir(), "log")))
	defer log.Close()
	words := slices.Concat(l.enter, []string{name}, args)
	cmd := exec.CommandContext(l.ctx, words[0], words[1:]...)
	cmd.Stdout = log
	cmd.Stderr = log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(cmd.Start())
	l.undo = append(l.undo, func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return process{cmd.Process.Pid, log.Name()}
}

// cpu returns the time that some processes have run, in user and kernel alike, by the scheduler's own count.
func cpu(processes ...process) (total time.Duration) {
	for _, p := range processes {
		for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.pid))) {
			if text, err := os.ReadFile(path); err == nil {
				total += time.Duration(must(strconv.ParseInt(strings.Fields(string(text))[0], 10, 64)))
			}
		}
	}
	return total
}

// peakMB returns the most memory that the process has had resident.
func (p process) peakMB() float64 {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid)))
	kB := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]
	return must(strconv.ParseFloat(string(kB), 64)) * 1024 / 1e6
}

// figure is one measurement for each round.
type figure []float64

func (f figure) median() float64 { return slices.Sorted(slices.Values(f))[len(f)/2] }

func (f figure) String() string {
	return fmt.Sprintf("%.3g (%.3g to %.3g)", f.median(), slices.Min(f), slices.Max(f))
}

// over gives the ratio of the medians, and the least and the most that any two rounds give.
func (f figure) over(other figure) figure {
	return figure{slices.Min(f) / slices.Max(other), f.median() / other.median(), slices.Max(f) / slices.Min(other)}
}

// meter is some processes, and the bytes of video that they have handled so far.
type meter struct {
	bytes     func() units.Bytes
	processes []process
}

// paced is a meter of processes that send some streams at their rate.
func paced(streams int, processes ...process) meter {
	began := time.Now()
	return meter{func() units.Bytes { return units.Bytes(streams) * rate.In(time.Since(began)) }, processes}
}

// measure returns gigabits for each CPU-second, for each meter.
func (l *lab) measure(meters ...meter) []figure {
	figures := make([]figure, len(meters))
	bytes := make([]units.Bytes, len(meters))
	used := make([]time.Duration, len(meters))
	for round := range *rounds + 1 {
		l.sleep(*window)
		for i, m := range meters {
			b, u := m.bytes(), cpu(m.processes...)
			if round > 0 {
				figures[i] = append(figures[i], 8*float64(b-bytes[i])/float64(u-used[i]))
			}
			bytes[i], used[i] = b, u
		}
	}
	return figures
}
