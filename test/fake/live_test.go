package fake

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/suite"
	"patchcast/internal/video/clip"
	"patchcast/internal/video/units"
	"patchcast/proxy"
)

const publisherToken = "Authorization: Bearer on air"

// startStudio starts an origin that accepts live events.
func (w *world) startStudio() {
	w.config.Record, w.config.PublishToken = filepath.Join(w.TempDir(), "record"), "on air"
	w.startOrigin()
}

// encoder publishes a clip in real time.
type encoder struct {
	*world
	id    string
	query string // of its URL
	data  []byte
	rate  units.Rate
	began time.Time

	unsent atomic.Int64 // the bytes at the end that persist could not publish
}

func (w *world) encoder(id string, length float64, rate units.Rate) *encoder {
	w.files[id] = w.generate(clip.Clip{Length: seconds(length), Rate: rate, Seed: 18})
	return &encoder{world: w, id: id, data: w.files[id], rate: rate, began: time.Now()}
}

func (e *encoder) offset(second float64) int {
	return min(len(e.data), int(e.rate.In(seconds(second)))/188*188)
}

var errDroppedOut = errors.New("the encoder dropped out")

// publish sends the clip in real time between the seconds from and to, and then closes the request body with the error
// end, or cleanly if end is nil. The returned function waits for the response's status code.
func (e *encoder) publish(from, to float64, end error) func() int {
	const step = 0.04
	body, out := io.Pipe()
	go func() {
		began := time.Now()
		for second := from; e.offset(second) < e.offset(to); second += step {
			if _, err := out.Write(e.data[e.offset(second):e.offset(min(to, second+step))]); err != nil {
				return
			}
			time.Sleep(time.Until(began.Add(seconds(second + step - from))))
		}
		out.CloseWithError(end)
	}()
	published := e.send(e.id+e.query, body)
	e.Cleanup(func() { published() })
	return published
}

func (w *world) send(id string, body io.Reader) func() int {
	request, err := http.NewRequestWithContext(context.Background(), http.MethodPut, w.origin.direct+"/v1/live/"+id, body)
	w.check(err)
	request.Header.Set("Authorization", "Bearer on air")
	status, caller := make(chan int, 1), w.origin.http
	go func() {
		defer close(status)
		if response, err := caller.Do(request); err == nil {
			defer response.Body.Close()
			status <- response.StatusCode
		}
	}()
	return sync.OnceValue(func() int { return <-status })
}

// attendance is the result of one viewing of an event.
type attendance struct {
	client.Report
	got     []byte
	joined  float64 // the latency of the first byte behind the encoder, in seconds
	slowest float64 // the maximum latency in seconds, once the viewer had caught up
}

// attend starts a viewer who joins at seconds into the event, and stays to its end. The returned function waits for the
// result.
func (e *encoder) attend(s *site, at float64, options client.Options) func() attendance {
	c, done := s.client(), make(chan attendance, 1)
	go func() {
		var a attendance
		defer func() { done <- a }()
		time.Sleep(time.Until(e.began.Add(seconds(at))))
		viewing, err := c.Play(context.Background(), e.id, options)
		if err != nil {
			e.Errorf("the viewer at %v s: %v", at, err)
			return
		}
		defer viewing.Close()
		var reads []struct{ at, from float64 }
		for buf := make([]byte, 1<<16); err == nil; {
			var n int
			if n, err = viewing.Read(buf); n > 0 {
				reads = append(reads, struct{ at, from float64 }{time.Since(e.began).Seconds(), float64(len(a.got))})
			}
			a.got = append(a.got, buf[:n]...)
		}
		if !errors.Is(err, io.EOF) || !bytes.HasSuffix(e.data, a.got) || len(a.got) == 0 {
			e.Errorf("the viewer at %v s got %d bytes, or the wrong ones: %v", at, len(a.got), err)
			return
		}
		for i, read := range reads {
			behind := read.at - (float64(len(e.data)-len(a.got))+read.from)*8/float64(e.rate)
			if i == 0 {
				a.joined = behind
			} else if read.at > reads[0].at+1 {
				a.slowest = max(a.slowest, behind)
			}
		}
		a.Report = viewing.Report()
	}()
	return sync.OnceValue(func() attendance { return <-done })
}

func (w *world) isLive(viewers ...func() attendance) {
	w.Helper()
	for i, wait := range viewers {
		if a := wait(); a.Stalls > 0 || a.joined > 3.5 || a.slowest > 1.5 {
			w.Errorf("viewer %d joined %.2f s behind, and was up to %.2f s behind: %+v", i, a.joined, a.slowest, a.Report)
		}
	}
}

func TestEachSiteTakesOneCopyOfAnEvent(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.config.Encrypt = w.config.Scheme == "merge"
		w.startStudio()
		sites := []*site{w.site("a", cacheOf(0.1)), w.site("b", cacheOf(0.1)), w.site("c", cacheOf(0.1))}
		e := w.encoder("talk", 40, 2e6)
		published := e.publish(0, toTheEnd, nil)
		var viewers []func() attendance
		for i := range 9 {
			viewers = append(viewers, e.attend(sites[i%3], 5+float64(i)/3, client.Options{}))
		}
		over := e.attend(sites[0], 15, client.Options{FromStart: true})

		time.Sleep(2 * time.Second)
		if videos, _ := sites[1].client().List(context.Background()); len(videos) != 1 || !videos[0].Live {
			w.Errorf("after two seconds the list is %+v", videos)
		}
		w.isLive(viewers...)
		if a := over(); len(a.got) != len(e.data) || a.Stalls > 0 || published() != http.StatusOK {
			w.Errorf("the one who starts over got %d bytes of %d: %+v", len(a.got), len(e.data), a.Report)
		}
		maxSeconds := 40.0 + 15 + 3
		if w.config.Scheme == "unicast" {
			maxSeconds = 3*38 + 6
		}
		w.Logf("the origin sent %.1f s of video", w.sentByOrigin()/2)
		w.between("seconds from the origin", w.sentByOrigin()/2, 40, maxSeconds)
	})
}

func TestAnEventBecomesAnOrdinaryVideo(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		a := w.site("a")
		w.encoder("talks/day one", 10, rate).publish(0, toTheEnd, nil)()
		time.Sleep(3 * time.Second)
		a.offers("talks/day one")
		w.await("it is cached", func() bool { return int(a.status().PrefixBytes["talks/day one"]) == len(w.files["talks/day one"]) })
		w.smooth(a.watch("talks/day one", 0))

		w.origin.stop()
		w.startOrigin()
		if _, got := w.origin.get("/v1/videos/talks%2Fday%20one/data"); !bytes.Equal(got, w.files["talks/day one"]) {
			w.Error("the recording is not what was published")
		}
		if written, _ := os.ReadDir(w.library); len(written) > 0 {
			w.Errorf("the library has %v", written)
		}
	})
}

func TestLossStallsNoViewerOfAnEvent(t *testing.T) {
	suite.FullOnly(t)
	eachScheme(t, func(w *world) {
		w.startStudio()
		a, b := w.site("a"), w.site("b")
		onWAN, _ := lose(0.05)
		onLAN, _ := lose(0.05)
		w.wan.Tamper(onWAN)
		a.lan.Tamper(onLAN)
		e := w.encoder("talk", 30, 2e6)
		e.publish(0, toTheEnd, nil)
		over := e.attend(a, 12, client.Options{FromStart: true})
		w.isLive(e.attend(a, 3, client.Options{}), e.attend(a, 6, client.Options{}), e.attend(b, 7, client.Options{}))
		w.smooth(func() client.Report { return over().Report })
	})
}

func TestThoseWhoStartOverShare(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.startStudio()
		a := w.site("a", cacheOf(0.1))
		e := w.encoder("talk", 60, rate)
		e.publish(0, toTheEnd, nil)
		var viewers []func() attendance
		for i := range 5 {
			viewers = append(viewers, e.attend(a, 40+float64(i)/2, client.Options{FromStart: true}))
		}
		for _, wait := range viewers {
			if a := wait(); len(a.got) != len(e.data) || a.Stalls > 0 || inSeconds(a.MulticastBytes) < 50 {
				w.Errorf("%d bytes: %+v", len(a.got), a.Report)
			}
		}
		w.between("seconds from the origin", w.sentByOrigin(), 60, 68)
		w.between("seconds multicast on the LAN", inSeconds(a.lan.Multicast.Load()), 55, 75)
	})
}

func TestViewersWaitForAnEventAndForItsEncoder(t *testing.T) {
	for name, interrupt := range map[string]func(*world){
		"the encoder drops out": func(*world) { time.Sleep(50 * time.Second) },
		"the origin restarts": func(w *world) {
			w.origin.stop()
			time.Sleep(5 * time.Second)
			w.startOrigin()
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.startStudio()
				a, e := w.site("a"), w.encoder("talk", 20, rate)
				early, live := e.attend(a, 0, client.Options{Wait: true, FromStart: true}), e.attend(a, 8, client.Options{})
				time.Sleep(3 * time.Second)
				e.publish(0, 10, errDroppedOut)()
				interrupt(w)
				if status := e.publish(10, toTheEnd, nil)(); status != http.StatusOK {
					w.Errorf("coming back: %d", status)
				}
				if live(); len(early().got) != len(e.data) || w.logged("has not begun") != 1 {
					w.Errorf("the early viewer got %d bytes of %d", len(early().got), len(e.data))
				}
			})
		})
	}
}

func TestAnEventWhoseEncoderStaysAwayEnds(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		a, e := w.site("a"), w.encoder("talk", 20, rate)
		e.data = e.data[:e.offset(10)]
		viewer := e.attend(a, 3, client.Options{})
		e.publish(0, 10, errDroppedOut)
		viewer()
		w.between("seconds until it ended", time.Since(e.began).Seconds(), 70, 72)
		time.Sleep(3 * time.Second)
		if _, got := a.get("/v1/videos/talk/data"); !bytes.Equal(got, e.data) {
			w.Errorf("the recording has %d bytes of %d", len(got), len(e.data))
		}
	})
}

func TestPublishersThatAreRefused(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("stored", 2)
		w.config.Open, w.config.Token = false, "for proxies"
		w.startStudio()
		w.encoder("over", 2, rate).publish(0, toTheEnd, nil)()
		running := w.encoder("running", 10, rate).publish(0, toTheEnd, nil)
		time.Sleep(time.Second)

		ts := string(w.files["stored"][:188*20])
		for _, c := range []struct {
			id, body, header string
			want             int
		}{
			{"new", ts, "", 401},
			{"new", ts, "Authorization: Bearer for proxies", 401},
			{"running", ts, publisherToken, 409},
			{"stored", ts, publisherToken, 409},
			{"over", ts, publisherToken, 415}, // one frame, as from a sink that sends each buffer by itself
			{"new", strings.Repeat("\x47\x1F\xFF\x10"+strings.Repeat("\xFF", 184), 30_000), publisherToken, 415},
			{"new", strings.Repeat("no video ", 500), publisherToken, 415},
			{"new", "", publisherToken, 415},
			{"..%2Fout", ts, publisherToken, 400},
			{"%2Fetc%2Fout", ts, publisherToken, 400},
			{".live%2Fx", ts, publisherToken, 400},
			{strings.Repeat("x", 2000), ts, publisherToken, 400},
			{"by password", string(w.files["stored"]), password("on air"), 200},
		} {
			if got := w.origin.do(http.MethodPost, "/v1/live/"+c.id, c.body, c.header); got.status != c.want {
				w.Errorf("%.20s with %q: %d %s", c.id, c.header, got.status, got.body)
			}
		}
		running()

		var recordings []string
		w.check(filepath.WalkDir(filepath.Dir(w.config.Record), func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, ".ts") {
				recordings = append(recordings, filepath.Base(path))
			}
			return err
		}))
		if got := fmt.Sprint(recordings); got != "[by password.ts over.ts running.ts]" {
			w.Error(got)
		}
	})
}

func TestABrowserJoinsAnEventAndRewindsIt(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.startStudio()
		a, e := w.site("a", cacheOf(0.1)), w.encoder("talk", 30, rate)
		e.publish(0, toTheEnd, nil)
		time.Sleep(11 * time.Second)
		var joined [3][]byte
		var browsers sync.WaitGroup
		for i := range joined {
			browsers.Go(func() { _, joined[i] = a.get("/v1/videos/talk/play", fmt.Sprint("User-Agent: ", i)) })
		}
		if _, list := a.get("/v1/videos/talk/index.m3u8"); !bytes.Contains(list, []byte("TYPE:EVENT")) || bytes.Contains(list, []byte("ENDLIST")) {
			w.Errorf("%s", list)
		}
		if start := a.readHLS("/v1/videos/talk/index.m3u8"); !bytes.HasPrefix(e.data, start) || len(start) < e.offset(7.9) {
			w.Errorf("the segments have %d bytes, or the wrong ones", len(start))
		}
		browsers.Wait()
		for _, got := range joined {
			if !bytes.HasSuffix(e.data, got) || len(got) < e.offset(19) || len(got) > e.offset(22.5) {
				w.Errorf("a browser got the last %.1f s, or the wrong bytes", inSeconds(int64(len(got))))
			}
		}
		w.between("seconds from the origin", w.sentByOrigin(), 28, 45)
	})
}

var eventLength = flag.Duration("event", 8*time.Minute, "how long the long event lasts")

func TestALongEventTakesNoMoreMemoryAndIsJoinedAsQuickly(t *testing.T) {
	suite.FullOnly(t)
	inWorld(t, func(w *world) {
		w.startStudio()
		a := w.site("a", cacheOf(0.1))
		body, out := io.Pipe()
		go func() {
			out.CloseWithError(clip.Clip{Length: *eventLength, Rate: rate}.Write(clip.RealTime(out, rate)))
		}()
		published := w.send("v", body)

		time.Sleep(3 * time.Second)
		stays := a.play(client.Options{})
		go func() { _, _ = io.Copy(io.Discard, stays) }()
		measure := func() (megabytes, bytesToJoin float64) {
			before, began := a.lan.Unicast.Load(), time.Now()
			viewing := a.play(client.Options{})
			_, err := io.ReadFull(viewing, make([]byte, 188))
			w.check(errors.Join(err, viewing.Close()))
			w.between("seconds to join", time.Since(began).Seconds(), 0, 0.1)
			bytesToJoin = float64(a.lan.Unicast.Load() - before)

			var memory runtime.MemStats
			runtime.GC()
			runtime.GC() // the second collection empties each sync.Pool
			runtime.ReadMemStats(&memory)
			return float64(memory.HeapAlloc) / 1e6, bytesToJoin
		}
		time.Sleep(2 * time.Minute)
		early, earlyJoin := measure()
		time.Sleep(*eventLength - 2*time.Minute - 10*time.Second)
		late, lateJoin := measure()
		w.Logf("%.1f MB and %.0f bytes to join after two minutes; %.1f MB and %.0f at the end", early, earlyJoin, late, lateJoin)
		if published() != http.StatusOK || late > early+3 || lateJoin > earlyJoin+float64(at(1)) || stays.Report().Stalls > 0 {
			w.Errorf("%+v", stays.Report())
		}
	})
}

func TestOneWhoIsBehindOutlastsTheEventAndARestart(t *testing.T) {
	suite.FullOnly(t)
	eachScheme(t, func(w *world) {
		w.startStudio()
		s, e := w.site("a", cacheOf(0.1), func(c *proxy.Config) { c.MemoryBytes = 0 }), w.encoder("talk", 30, rate)
		published, viewer := e.publish(0, toTheEnd, nil), e.attend(s, 25, client.Options{FromStart: true})
		published()
		w.origin.stop()
		w.startOrigin()
		if got := viewer().got; len(got) != len(e.data) {
			w.Errorf("the viewer got %d bytes of %d", len(got), len(e.data))
		}

		w.origin.stop()
		time.Sleep(61 * time.Minute)
		w.startOrigin()
		left, _ := filepath.Glob(filepath.Join(w.config.Record, ".live", "????????????????*"))
		if _, err := os.Stat(filepath.Join(w.config.Record, "talk.ts")); err != nil || len(left) > 0 {
			w.Errorf("the recording: %v; left of the event: %v", err, left)
		}
	})
}

func TestARefusedPublisherIsLogged(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		for range 3 {
			w.origin.do(http.MethodPost, "/v1/live/talk", "") // ffmpeg's first request has no credentials
			if a := w.origin.do(http.MethodPost, "/v1/live/talk", "x", "Authorization: Bearer wrong"); a.status != http.StatusUnauthorized {
				w.Errorf("%d: %s", a.status, a.body)
			}
			time.Sleep(2 * time.Second)
		}
		if w.logged("refused a publisher") != 3 || w.logged("the token is wrong") != 3 ||
			w.logged("asked a publisher for its token") != 3 || w.logged("panic") > 0 {
			w.Error("the log is not as it should be")
		}
	})
}

func TestAnEventThatHasEndedIsKeptClosedForThoseWhoHavePaused(t *testing.T) {
	suite.FullOnly(t)
	inWorld(t, func(w *world) {
		w.startStudio()
		var routes []string
		for _, id := range []string{"kept", "changed"} {
			published := w.encoder(id, 5, rate).publish(0, toTheEnd, nil)
			time.Sleep(3 * time.Second)
			m, err := w.origin.api.Manifest(context.Background(), id)
			w.check(err)
			routes = append(routes, "/v1/versions/"+string(m.Version)+"/data")
			published()
		}
		time.Sleep(50 * time.Minute)
		open, _ := filepath.Glob("/proc/self/fd/*") // finds nothing except on Linux
		for _, fd := range open {
			if path, _ := os.Readlink(fd); strings.HasPrefix(path, w.config.Record) && strings.HasSuffix(path, ".ts") {
				w.Errorf("%s is still open", path)
			}
		}
		w.check(os.WriteFile(filepath.Join(w.config.Record, "changed.ts"), w.files["changed"][188:], 0o644))
		if _, got := w.origin.get(routes[0], "Range: bytes=0-999"); !bytes.Equal(got, w.files["kept"][:1000]) {
			w.Errorf("after a pause: %.100q", got)
		}
		if status, _ := w.origin.get(routes[1], "Range: bytes=0-999"); status != http.StatusGone {
			w.Errorf("a recording that has been changed: %d", status)
		}
		time.Sleep(15 * time.Minute)
		if status, _ := w.origin.get(routes[0], "Range: bytes=0-999"); status != http.StatusGone {
			w.Errorf("after an hour: %d", status)
		}
	})
}
