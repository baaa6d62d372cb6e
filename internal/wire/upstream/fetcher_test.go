package upstream

import (
	"bytes"
	"cmp"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"patchcast/internal/fakenet"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
)

// rest returns the request for a video from an offset to its end.
func rest(m video.Manifest, from units.Bytes) Request {
	return Request{Video: m, Ranges: []byterange.Range{{From: from, To: m.Size}}}
}

func isPing(r *http.Request) bool { return r.URL.Path == "/healthz" }

// fetchTogether runs count concurrent fetches of a whole video through a shaped port, and returns their combined rate.
// A fetch that fails resumes where it stopped, as it does in a receiver.
func (s *servers) fetchTogether(count int, m video.Manifest, shape fakenet.Shape) units.Rate {
	s.Cleanup(func() { time.Sleep(10 * time.Minute) }) // for connections to close
	data := make([]byte, m.Size)
	url := s.serve(func(w http.ResponseWriter, r *http.Request) {
		if !isPing(r) {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
		}
	})
	host := s.net.Host(s.link)
	host.Shape(s.link, shape, 1)
	d, err := New(Config{Role: "origin", URL: url, Dial: host.Dial})
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(d.Close)
	f := NewFetcher(FetcherConfig{Source: d})
	if err := d.Ping(s.Context()); err != nil {
		s.Fatal(err)
	}

	began := time.Now()
	var fetches sync.WaitGroup
	var retrier Retrier
	for range count {
		fetches.Go(func() {
			var got bytes.Buffer
			err := retrier.Do(s.Context(), slog.New(slog.DiscardHandler), func() error {
				return f.Fetch(s.Context(), &got, rest(m, units.Bytes(got.Len())))
			})
			if err != nil {
				s.Error(err)
			}
		})
	}
	fetches.Wait()
	return units.Rate(8 * float64(count) * float64(m.Size) / time.Since(began).Seconds())
}

func TestFetchesThatAreBehindDoNotSwampAThinLink(t *testing.T) {
	withServers(t, func(s *servers) {
		thin := fakenet.Shape{Rate: 2e6, Queue: 30e3, Delay: 40 * time.Millisecond}
		if got := s.fetchTogether(7, video.Manifest{Size: 500e3, Rate: 1e6}, thin); got < 1.5e6 {
			s.Errorf("a link of %v brings %v", thin.Rate, got)
		}
	})
}

func TestManyFetchesOverAWideLossyLinkAllKeepUp(t *testing.T) {
	withServers(t, func(s *servers) {
		lossy := fakenet.Shape{Delay: 40 * time.Millisecond, Loss: 0.01}
		if got := s.fetchTogether(20, video.Manifest{Size: 12e6, Rate: 4e6}, lossy); got < 20*4e6 {
			s.Errorf("20 fetches of 4 Mb/s get %v in all", got)
		}
	})
}

// serveSlowly serves any video as zeros, and takes the time that delay returns for each request for data.
func (s *servers) serveSlowly(size units.Bytes, delay func(*http.Request) time.Duration) *Daemon {
	return s.caller(s.serve(func(w http.ResponseWriter, r *http.Request) {
		if !isPing(r) && wait.For(r.Context(), delay(r)) {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(make([]byte, size)))
		}
	}))
}

func TestPiecesGoByPlayTimeAndUrgentOnesByStanding(t *testing.T) {
	now := time.Now()
	urgency := func(dueIn time.Duration, priority int) Urgency {
		return Urgency{Due: now.Add(dueIn), Priority: priority}
	}
	inOrder := []Urgency{
		urgency(0, 0), urgency(2*time.Second, 0), urgency(-time.Minute, 1), urgency(0, 1),
		urgency(4*time.Second, 9), urgency(5*time.Second, 0), {Yields: true, Due: now},
	}
	for i, a := range inOrder {
		for j, b := range inOrder {
			if got := a.compare(b, now); got != cmp.Compare(i, j) {
				t.Errorf("urgency %d compares to %d as %d", i, j, got)
			}
		}
	}
}

func TestAStuckVideoHoldsUpNoOther(t *testing.T) {
	withServers(t, func(s *servers) {
		stuck, other := video.Manifest{Version: "stuck", Size: 1e6, Rate: 8e6}, video.Manifest{Version: "other", Size: 1e6, Rate: 8e6}
		f := NewFetcher(FetcherConfig{Source: s.serveSlowly(1e6, func(r *http.Request) time.Duration {
			if strings.Contains(r.URL.Path, "stuck") {
				return time.Hour
			}
			return 0
		})})
		var failing sync.WaitGroup
		defer failing.Wait()
		failing.Go(func() { _ = f.Fetch(s.Context(), io.Discard, rest(stuck, 0)) })
		time.Sleep(time.Second)
		began := time.Now()
		if err := f.Fetch(s.Context(), io.Discard, rest(other, 0)); err != nil || time.Since(began) > 0 {
			s.Errorf("after %v: %v", time.Since(began), err)
		}
	})
}

func TestFetchesKeepToWhatMulticastLeavesOfMaxRate(t *testing.T) {
	withServers(t, func(s *servers) {
		began := time.Now()
		f := NewFetcher(FetcherConfig{
			Source:    s.serveSlowly(1e6, func(*http.Request) time.Duration { return 0 }),
			Multicast: func() units.Bytes { return units.Rate(2e6).In(time.Since(began)) },
			MaxRate:   3e6,
		})
		err := f.Fetch(s.Context(), io.Discard, rest(video.Manifest{Size: 1e6, Rate: 1e6}, 0))
		if took := time.Since(began).Seconds(); err != nil || took < 7.8 || took > 8.2 {
			s.Errorf("8 Mb took %.1f s: %v", took, err)
		}
	})
}
