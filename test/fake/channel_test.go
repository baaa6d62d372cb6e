package fake

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/suite"
	"patchcast/internal/video"
	"patchcast/internal/video/ts"
)

// bytesIn returns the size of the files in a folder, and of the nameless ones there that this process has open.
func bytesIn(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				total += info.Size()
			}
		}
		return nil
	})
	open, _ := filepath.Glob("/proc/self/fd/*") // finds nothing except on Linux
	for _, fd := range open {
		if path, _ := os.Readlink(fd); strings.HasPrefix(path, dir) && strings.HasSuffix(path, "(deleted)") {
			if info, err := os.Stat(fd); err == nil {
				total += info.Size()
			}
		}
	}
	return total
}

func TestAChannelKeepsOnlyItsLastStretch(t *testing.T) {
	buffers := t.TempDir()
	inWorld(t, func(w *world) {
		w.config.Channels = "lobby=20s"
		w.startStudio()
		a, e := w.site("a"), w.encoder("lobby", 100, rate)
		w.Setenv("TMPDIR", buffers)
		ctx, began := w.forSeconds(99), time.Now()
		screen := a.monitor(ctx, "lobby", 0, client.Options{})
		rewound := a.monitor(ctx, "lobby", 70, client.Options{FromStart: true})
		e.publish(0, toTheEnd, nil)
		for range 69 {
			time.Sleep(time.Second)
			for _, dir := range []string{w.config.Record, a.config.Cache, buffers} {
				w.between("seconds on disk in "+dir, inSeconds(bytesIn(dir)), 0, 45)
			}
		}
		w.between("seconds stalled", screen().stalledAfter(began)+rewound().stalledAfter(began), 0, 0)
		w.between("Mb/s", screen().megabitsAt(began.Add(90*time.Second)), 0.9, 1.1)

		_, list := a.get("/v1/videos/lobby/stream.m3u8")
		first, _ := strconv.Atoi(string(regexp.MustCompile(`MEDIA-SEQUENCE:(\d+)`).FindSubmatch(list)[1]))
		w.between("the first segment", float64(first), 38, 40)
		if n := strings.Count(string(list), "#EXTINF"); n < 9 || n > 11 || strings.Contains(string(list), "PLAYLIST-TYPE") {
			w.Errorf("%s", list)
		}
		for n, want := range map[int]int{first + 2: http.StatusOK, first - 1: http.StatusGone} {
			if status, said := a.get(fmt.Sprint("/v1/videos/lobby/segment.m4s?lead=4&n=", n)); status != want {
				w.Errorf("segment %d: %d %.100q", n, status, said)
			}
		}
		if recordings, _ := filepath.Glob(filepath.Join(w.config.Record, "*.ts")); len(recordings) > 0 {
			w.Errorf("it has left %v", recordings)
		}
	})
}

func TestAChannelOutlastsItsEncoderAndTheDaemons(t *testing.T) {
	suite.FullOnly(t)
	inWorld(t, func(w *world) {
		w.config.Channels = "lobby=20s"
		w.startStudio()
		a, e := w.site("a"), w.encoder("lobby", 60, rate)
		ctx, stop := context.WithCancel(context.Background())
		defer stop()
		screen := a.monitor(ctx, "lobby", 0, client.Options{})
		e.publish(0, toTheEnd, nil)
		paused, err := a.client().Play(ctx, "lobby", client.Options{})
		w.check(err)
		defer paused.Close()
		time.Sleep(time.Hour)

		before, err := w.origin.api.Manifest(ctx, "lobby")
		w.check(err)
		w.origin.stop()
		time.Sleep(10 * time.Minute)
		w.startOrigin()
		time.Sleep(2 * time.Second)
		if after, _ := w.origin.api.Manifest(ctx, "lobby"); after.Version != before.Version || after.Seconds != before.Seconds || after.FromOffset != before.FromOffset {
			w.Errorf("it was %+v, and after a restart is %+v", before, after)
		}
		a.stop()
		time.Sleep(5 * time.Minute)
		a.start()

		began := time.Now()
		published := e.publish(0, 30, nil)
		_, err = io.CopyN(io.Discard, paused, int64(at(20)))
		w.check(err)
		published()
		stop()
		w.between("Mb/s afterwards", screen().megabitsAt(began.Add(20*time.Second)), 0.9, 1.1)

		w.origin.stop()
		w.config.Channels = ""
		w.startOrigin()
		w.between("bytes of a channel that is no longer one", float64(bytesIn(w.config.Record)), 0, 1000)
	})
}

// sparseStream writes a stream of one-packet pictures, a second apart, until a write fails. An hour of it takes a
// second of the test's clock.
func sparseStream(w io.Writer, source []byte) {
	start := source[:3*ts.PacketSize] // the tables, and the start of a keyframe
	for second := 0; ; second++ {
		for packet := range slices.Chunk(start, ts.PacketSize) {
			ts.Packet(packet).SetCounter(byte(second))
			ts.Packet(packet).Shift(ts.Second)
		}
		if _, err := w.Write(start); err != nil {
			return
		}
		if second%36 == 0 {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// The timestamps wrap six times in a week. The channel begins near the limit of its offsets, and so begins a new event.
// The second or so that this takes is hours of the stream, and so is the time for which the old event is kept.
func TestAChannelRunsForAWeek(t *testing.T) {
	suite.FullOnly(t)
	buffers := t.TempDir()
	inWorld(t, func(w *world) {
		const keeps, hour = 6, 3600 * 3 * ts.PacketSize
		w.config.Channels = fmt.Sprint("lobby=", keeps, "h")
		w.startStudio()
		w.origin.stop()
		version, from := video.VersionOf(0, nil), (video.LiveSize-128<<20-60*hour)/video.LiveBlockSize*video.LiveBlockSize
		state := fmt.Sprintf(`{"id": "lobby", "version": %q, "from": {"offset": %d, "seconds": 500000, "segments": 500000}}`, version, from)
		w.check(os.WriteFile(filepath.Join(w.config.Record, ".live", "channels", string(version)+".json"), []byte(state), 0o644))
		w.startOrigin()
		a := w.site("a")
		w.Setenv("TMPDIR", buffers)

		body, out := io.Pipe()
		defer time.Sleep(time.Second) // for the stream's goroutine to end
		defer out.Close()
		go sparseStream(out, w.encoder("lobby", 1, rate).data)
		w.send("lobby", body)
		screen, err := a.client().Play(context.Background(), "lobby", client.Options{})
		w.check(err)
		defer screen.Close()
		var played timelineEnd
		go func() { _, _ = io.Copy(&played, screen) }()

		var firstHeap float64
		for day := 1; day <= 7; day++ {
			time.Sleep(24 * time.Second)
			asked := time.Now()
			joiner, err := a.client().Play(context.Background(), "lobby", client.Options{})
			w.check(err)
			_, err = io.ReadFull(joiner, make([]byte, ts.PacketSize))
			w.check(errors.Join(err, joiner.Close()))
			w.between("seconds to join", time.Since(asked).Seconds(), 0, 0.6)

			var memory runtime.MemStats
			runtime.GC()
			runtime.GC() // the second collection empties each sync.Pool
			runtime.ReadMemStats(&memory)
			heap, onDisk := float64(memory.HeapAlloc)/1e6, []float64{}
			for _, dir := range []string{w.config.Record, a.config.Cache, buffers} {
				onDisk = append(onDisk, float64(bytesIn(dir))/hour)
			}
			w.Logf("day %d: %.1f MB of heap, and on the three disks %.1f hours", day, heap, onDisk)
			firstHeap = cmp.Or(firstHeap, heap)
			w.between("MB of heap", heap, 0, firstHeap+8)
			w.between("hours on a disk", slices.Max(onDisk), 0, 2.5*keeps)
		}
		m, err := a.api.Manifest(context.Background(), "lobby")
		if hours, breaks := played.read(); err != nil || m.Version == version || hours < 6.5*24 || breaks > 0 || screen.Err() != nil {
			w.Errorf("the screen has played %.1f hours with %d breaks, and the channel is %+v: %v", hours, breaks, m, screen.Err())
		}
	})
}

// timelineEnd follows a stream's timeline, and keeps nothing of its past.
type timelineEnd struct {
	mu      sync.Mutex
	framer  ts.Framer
	demuxer ts.Demuxer
	breaks  int
}

func (e *timelineEnd) Write(p []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.framer.Split(p, true, func(packet ts.Packet) {
		if chunk, _ := e.demuxer.Add(packet); chunk.Jumped {
			e.breaks++
		}
	})
	return len(p), nil
}

func (e *timelineEnd) read() (hours float64, breaks int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.demuxer.Clock.Latest().Duration().Hours(), e.breaks
}
