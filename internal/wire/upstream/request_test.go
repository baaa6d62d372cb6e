package upstream

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/fakenet"
	"patchcast/internal/wire"
)

// servers is a test fixture: a fake network on which to run web servers and their callers.
type servers struct {
	*testing.T
	net  fakenet.Net
	link *fakenet.Link
}

func withServers(t *testing.T, test func(*servers)) {
	synctest.Test(t, func(t *testing.T) {
		s := &servers{T: t}
		s.link = s.net.Link("lan")
		test(s)
	})
}

func (s *servers) serve(handle http.HandlerFunc) (url string) {
	host, server := s.net.Host(s.link), &http.Server{Handler: handle}
	listener := host.Listen(80)
	go func() { _ = server.Serve(listener) }()
	s.Cleanup(func() { server.Close() })
	return fmt.Sprint("http://", host.Addr(s.link))
}

func (s *servers) caller(url string) *Daemon {
	d, err := New(Config{Role: "proxy", URL: url, Token: "sesame", TokenFlag: "--token-file", Dial: s.net.Host(s.link).Dial})
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(d.Close)
	return d
}

func TestARedirectIsFollowedWithItsMethodAndBody(t *testing.T) {
	for status, redirects := range map[int]int64{301: 1, 302: 2, 307: 2, 308: 1} {
		withServers(t, func(s *servers) {
			var redirected atomic.Int64
			d := s.caller(s.serve(func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				switch {
				case !strings.HasPrefix(r.URL.Path, "/tv/"):
					redirected.Add(1)
					http.Redirect(w, r, "/tv"+r.RequestURI, status)
				case r.Method == http.MethodPost && bytes.Contains(body, []byte("east")) && r.Header.Get("Authorization") != "":
					fmt.Fprint(w, "{}")
				}
			}))
			for range 2 {
				if _, err := d.Report(s.Context(), wire.Report{Proxy: "east"}); err != nil {
					s.Errorf("after %d: %v", status, err)
				}
			}
			if redirected.Load() != redirects {
				s.Errorf("%d was answered %d times", status, redirected.Load())
			}
		})
	}
}

func TestTheTokenGoesToNoOtherHost(t *testing.T) {
	withServers(t, func(s *servers) {
		other := s.serve(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") == "" {
				w.WriteHeader(http.StatusUnauthorized)
			}
		})
		d := s.caller(s.serve(func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, other+r.RequestURI, http.StatusPermanentRedirect)
		}))
		for range 2 {
			if err := d.Ping(s.Context()); err == nil || !strings.Contains(err.Error(), "redirects to 10.0.1.1") {
				s.Error(err)
			}
		}
	})
}

func TestARedirectLoopEnds(t *testing.T) {
	withServers(t, func(s *servers) {
		d := s.caller(s.serve(func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, r.RequestURI, http.StatusFound) }))
		if err := d.Ping(s.Context()); !wire.Final(err) || !strings.Contains(err.Error(), "more than 5 times") {
			s.Error(err)
		}
	})
}

func TestABusyFrontEndIsAskedAgain(t *testing.T) {
	for _, status := range []int{408, 429, 503} {
		withServers(t, func(s *servers) {
			var busyFor atomic.Int64
			d := s.caller(s.serve(func(w http.ResponseWriter, _ *http.Request) {
				if busyFor.Add(-1) >= 0 {
					w.Header().Set("Retry-After", "2")
					w.WriteHeader(status)
				}
			}))
			busyFor.Store(2)
			began := time.Now()
			if err := d.Ping(s.Context()); err != nil || time.Since(began) != 4*time.Second {
				s.Errorf("after %d and %v: %v", status, time.Since(began), err)
			}
			busyFor.Store(1000)
			if err := d.Ping(s.Context()); err == nil || wire.Final(err) || !strings.Contains(err.Error(), "is busy") {
				s.Errorf("after %d for ever: %v", status, err)
			}
		})
	}
}
