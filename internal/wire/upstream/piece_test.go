package upstream

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"patchcast/internal/video"
)

func TestAHedgeThatFailsDoesNotEndASlowRequest(t *testing.T) {
	withServers(t, func(s *servers) {
		data := bytes.Repeat([]byte("x"), 1000)
		var requests atomic.Int64
		d := s.caller(s.serve(func(w http.ResponseWriter, r *http.Request) {
			if isPing(r) {
				return
			}
			if requests.Add(1) > 1 {
				http.Error(w, "the server is overloaded", http.StatusInternalServerError)
				return
			}
			time.Sleep(2 * time.Second)
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
		}))
		var got bytes.Buffer
		err := NewFetcher(FetcherConfig{Source: d}).Fetch(s.Context(), &got, rest(video.Manifest{Size: 1000, Rate: 1e6}, 0))
		if err != nil || !bytes.Equal(got.Bytes(), data) || requests.Load() < 2 {
			s.Errorf("%d bytes in %d requests: %v", got.Len(), requests.Load(), err)
		}
	})
}

func TestAStuckRequestIsOvertaken(t *testing.T) {
	const text = "0123456789"
	for _, c := range []struct {
		stuckAt              int
		lossShows, overtaken time.Duration
	}{{0, 0, stuckAfter}, {4, 0, stuckAfter}, {4, stuckAfter * 5 / 4, 2 * stuckAfter}} {
		withServers(t, func(s *servers) {
			var asked atomic.Int64
			d := s.caller(s.serve(func(w http.ResponseWriter, r *http.Request) {
				if isPing(r) {
					return
				}
				if asked.Add(1) > 1 {
					http.ServeContent(w, r, "", time.Time{}, strings.NewReader(text))
					return
				}
				w.Header().Set("Content-Range", "bytes 0-9/10")
				w.Header().Set("Content-Length", "10")
				w.WriteHeader(http.StatusPartialContent)
				fmt.Fprint(w, text[:c.stuckAt])
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done()
			}))
			var got bytes.Buffer
			began := time.Now()
			f := NewFetcher(FetcherConfig{Source: d, MayBeLossy: func() bool { return time.Since(began) >= c.lossShows }})
			err := f.Fetch(s.Context(), &got, rest(video.Manifest{Size: 10}, 0))
			if err != nil || got.String() != text || (time.Since(began)-c.overtaken).Abs() > time.Millisecond {
				s.Errorf("%q after %v: %v", &got, time.Since(began), err)
			}
		})
	}
}

func TestADaemonThatStandsStillIsAskedOnce(t *testing.T) {
	withServers(t, func(s *servers) {
		wakes := time.Now().Add(1600 * time.Millisecond)
		var asked atomic.Int64
		d := s.caller(s.serve(func(w http.ResponseWriter, r *http.Request) {
			if time.Sleep(time.Until(wakes)); !isPing(r) {
				asked.Add(1)
				http.ServeContent(w, r, "", time.Time{}, strings.NewReader("0123456789"))
			}
		}))
		err := NewFetcher(FetcherConfig{Source: d}).Fetch(s.Context(), io.Discard, rest(video.Manifest{Size: 10}, 0))
		if time.Sleep(time.Second); err != nil || asked.Load() != 1 {
			s.Errorf("%d requests: %v", asked.Load(), err)
		}
	})
}
