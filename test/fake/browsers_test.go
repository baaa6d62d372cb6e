package fake

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"patchcast/allocation"
	"patchcast/internal/fakenet"
	"patchcast/internal/wire"
	"patchcast/proxy"
)

// This file tests viewers who have no client.

// browse starts a new host that waits for after seconds, reads route as fast as it can, and checks every byte against
// want. The returned function waits for the outcome.
func (s *site) browse(route string, want []byte, after float64) func() outcome {
	transport, done := &http.Transport{DialContext: s.net.Host(s.lan).Dial}, make(chan outcome, 1)
	go func() {
		var o outcome
		defer func() { done <- o }()
		defer transport.CloseIdleConnections()
		time.Sleep(seconds(after))
		asked := time.Now()
		request, _ := http.NewRequestWithContext(context.Background(), http.MethodGet, s.url+route, nil)
		response, err := transport.RoundTrip(request)
		if o.err = err; err != nil {
			return
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			why, _ := io.ReadAll(response.Body)
			o.err = wire.Errorf(response.StatusCode, "%s", why)
			return
		}
		for buf := make([]byte, 1<<16); o.err == nil && o.got < len(want); {
			var n int
			n, o.err = response.Body.Read(buf)
			if o.got == 0 {
				o.waited = time.Since(asked).Seconds()
			}
			o.late = max(o.late, time.Since(asked).Seconds()-o.waited-inSeconds(int64(o.got)))
			if !bytes.HasPrefix(want[o.got:], buf[:n]) {
				s.Errorf("the browser at %v s got wrong bytes", after)
			}
			o.got += n
		}
		if o.got == len(want) {
			o.err = nil
		}
	}()
	return sync.OnceValue(func() outcome { return <-done })
}

func (s *site) browseVideo(id string, after float64) func() outcome {
	return s.browse("/v1/videos/"+id+"/play", s.files[id], after)
}

func (w *world) onTime(browsers ...func() outcome) {
	w.Helper()
	for i, wait := range browsers {
		if o := wait(); o.err != nil || o.late > 0 || o.waited > 1.75 {
			w.Errorf("browser %d: %v", i, o)
		}
	}
}

// sentByOrigin returns the total that the origin has sent, in seconds of video.
func (w *world) sentByOrigin() float64 { return inSeconds(w.originStatus().Sent.Total()) }

func TestBrowsersShareTheWAN(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.addVideo("v", 30)
		w.config.Prefix, w.config.Threshold = new(6*time.Second), new(10*time.Second)
		w.startOrigin()
		var sites []*site
		for i := range 6 {
			sites = append(sites, w.site(fmt.Sprint("site ", i)))
		}
		before := w.sentByOrigin()
		var browsers []func() outcome
		for i := range 12 {
			browsers = append(browsers, sites[i%6].browseVideo("v", float64(i)/2))
		}
		w.onTime(browsers...)
		maxSeconds := 26.0
		if w.config.Scheme == "unicast" {
			maxSeconds = 6 * 25 // each site gets its own copy
		}
		w.between("seconds from the origin", w.sentByOrigin()-before, 24, maxSeconds)
		if n := sites[0].lan.Multicast.Load(); n > 0 {
			w.Errorf("%d bytes were multicast on a LAN that has only browsers", n)
		}

		time.Sleep(time.Minute)
		if s := sites[0].status(); s.Viewers+s.Streams > 0 || s.SpoolUsed > 0 || w.originStatus().Leases > 0 {
			w.Errorf("something is left: %+v", s)
		}
	})
}

func TestBrowsersAndClientsShareWithEachOther(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.serve(6, 10)
		a := w.site("a")
		before := w.sentByOrigin()
		first, second, last := a.browseVideo("v", 0), a.watch("v", 2), a.browseVideo("v", 9)
		w.smooth(second)
		w.onTime(first, last)
		w.between("seconds from the origin", w.sentByOrigin()-before, 13.9, 15.5)
	})
}

func TestBrowsersPlayOnPastTheSpoolsBound(t *testing.T) {
	for _, bound := range []int64{0, 400_000} {
		eachScheme(t, func(w *world) {
			w.serve(2, 10)
			a := w.site("a", func(c *proxy.Config) { c.SpoolBytes = &bound })
			browsers := []func() outcome{a.browseVideo("v", 0), a.browseVideo("v", 8)}
			for range 25 {
				if time.Sleep(time.Second); int64(a.status().SpoolUsed) > bound {
					w.Errorf("the spool has %v", a.status().SpoolUsed)
				}
			}
			w.onTime(browsers...)
		})
	}
}

func TestBrowsersGetOnlyCheckedBytes(t *testing.T) {
	// Run every scheme even in the quick run, since the unicast scheme has no multicast on the WAN to corrupt.
	everyScheme(t, func(w *world) {
		w.serve(2, 10)
		a, count := w.site("a", withMemory), 0
		w.wan.Tamper(func(packet []byte) []byte {
			if count++; count%200 == 0 {
				packet[100]++
			}
			return packet
		})
		w.onTime(a.browseVideo("v", 0), a.browseVideo("v", 5))
		hasWANStream := w.config.Scheme != allocation.Unicast
		if found := w.logged("a block from the origin failed its hash"); hasWANStream && (count < 200 || found == 0) {
			w.Errorf("%d packets were damaged, and the proxy reported %d bad blocks", count/200, found)
		}
	})
}

func TestBrowsersObeyTheBudget(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.serveMany(3, 20, rate)
		l := w.siteBehind(fakenet.Shape{Rate: 10e6, Queue: 125_000}, 1, told(2.6e6))
		first, second, refused, sharing := l.browseVideo("v0", 0), l.browseVideo("v1", 2), l.browseVideo("v2", 4), l.browseVideo("v0", 0.3)
		w.onTime(first, second, sharing)
		if o := refused(); wire.StatusOf(o.err) != http.StatusServiceUnavailable || !strings.Contains(o.err.Error(), "link is full") {
			w.Errorf("the third video: %v", o)
		}
	})
}

func TestBrowsersCountAsDemand(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serveTwo()
		a := w.site("a", cacheOf(20))
		for i := range 12 {
			defer a.browseVideo("second", float64(i))()
		}
		time.Sleep(15 * time.Second)
		w.between("the prefix of what they watch", inSeconds(a.status().PlanBytes["second"]), 19, 20)
	})
}

func TestABrowserSeeksAndPlaysFast(t *testing.T) {
	eachScheme(t, func(w *world) {
		a, data := w.serveLong(), w.files["v"]
		fetch := func(query string, from, to float64) (took float64) {
			began := time.Now()
			got := a.do(http.MethodGet, "/v1/videos/v/play?"+query, "", fmt.Sprintf("Range: bytes=%d-%d", at(from), at(to)-1))
			if got.status != http.StatusPartialContent || !bytes.Equal(got.body, data[at(from):at(to)]) {
				w.Errorf("from %v s: status %d, or the wrong bytes", from, got.status)
			}
			return time.Since(began).Seconds()
		}
		w.between("seconds for the first 20", fetch("", 0, 20), 17, 19.5)
		w.between("seconds for a seek ahead", fetch("", 70, 74), 0, 0.3)
		w.between("seconds for a seek back", fetch("", 40, 44), 0, 0.3)
		w.between("seconds for 60 at twice the speed", fetch("viewer=x&speed=2", 0, 60), 25, 30)
	})
}

var segmentLines = regexp.MustCompile(`#EXT-X-BYTERANGE:(\d+)@(\d+)\n(.*)\n`)

// readHLS fetches the segments of a playlist in order, as fast as they come.
func (s *site) readHLS(path string, headers ...string) (whole []byte) {
	_, list := s.get(path, headers...)
	for _, segment := range segmentLines.FindAllStringSubmatch(string(list), -1) {
		var length, from int
		_, err := fmt.Sscan(segment[1]+" "+segment[2], &length, &from)
		s.check(err)
		_, data := s.get(path[:strings.LastIndex(path, "/")+1]+segment[3], fmt.Sprintf("Range: bytes=%d-%d", from, from+length-1))
		whole = append(whole, data...)
	}
	return whole
}

func TestHLSIsTheWholeFileAndSharesTheWAN(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.serve(6, 10)
		a := w.site("a")
		before, other := w.sentByOrigin(), a.watch("v", 0)
		time.Sleep(4 * time.Second)
		if !bytes.Equal(a.readHLS("/v1/videos/v/index.m3u8"), w.files["v"]) {
			w.Error("the segments are not the file")
		}
		w.smooth(other)
		w.between("seconds from the origin", w.sentByOrigin()-before, 13.9, 15.5)
	})
}

func password(token string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("anyone:"+token))
}

// guardedSite starts a site with two videos that requires a token: "sesame" for operators, or "popcorn" for viewers.
func (w *world) guardedSite() *site {
	w.addVideo("u", 2)
	w.addVideo("v", 2)
	w.startOrigin()
	a := w.site("a")
	a.stop()
	a.config.Open, a.config.Token, a.config.WatchToken = false, "sesame", "popcorn"
	a.start()
	return a
}

func TestOneSignInIsEnoughAndNoURLHasTheToken(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.guardedSite()
		for _, token := range []string{"sesame", "popcorn"} {
			_, list := a.get("/v1/playlist.m3u", password(token))
			_, page := a.get("/watch/v", password(token))
			_, hls := a.get("/v1/videos/v/index.m3u8", password(token))
			if all := string(list) + string(page) + string(hls); strings.Contains(all, token) || strings.Count(all, "key=") < 4 {
				w.Errorf("with %s: %s", token, all)
			}
			entry := strings.TrimPrefix(strings.Fields(string(list))[4], a.direct)
			if _, got := a.get(entry); !bytes.Equal(got, w.files["v"]) || !bytes.Equal(a.readHLS("/v1/videos/v/index.m3u8", password(token)), got) {
				w.Errorf("%s, or HLS, does not play with no password", entry)
			}
		}
		for _, route := range []string{"/", "/v1/status", "/metrics"} {
			watcher, _ := a.get(route, password("popcorn"))
			if operator, _ := a.get(route, password("sesame")); watcher != 401 || operator != 200 {
				w.Errorf("%s: %d for one who may only watch, and %d for the operator", route, watcher, operator)
			}
		}
	})
}

func TestALinkGrantsOneVideoForSomeTime(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.guardedSite()
		var link wire.Link
		asked, _ := json.Marshal(wire.LinkRequest{ID: "v", Seconds: 60})
		w.check(json.Unmarshal(a.do(http.MethodPost, "/v1/links", string(asked), "Authorization: Bearer sesame").body, &link))
		_, query, _ := strings.Cut(link.Page, "?")
		key := "?" + query
		for route, want := range map[string]int{
			link.Page: 200, link.Play: 200, "/v1/videos/v/index.m3u8" + key: 200,
			"/watch/u" + key: 403, "/v1/videos/u/play" + key: 403, "/v1/videos/v/..%2Fu/play" + key: 403,
			strings.Replace(link.Play, "key=9", "key=19", 1): 403,
			"/watch" + key: 401, "/v1/videos" + key: 401, "/v1/playlist.m3u" + key: 401, "/v1/status" + key: 401,
		} {
			if status, _ := a.get(route); status != want {
				w.Errorf("%s: %d; want %d", route, status, want)
			}
		}
		if got := a.do(http.MethodPost, "/v1/links"+key, string(asked)); got.status != 401 {
			w.Errorf("a link made another: %d", got.status)
		}
		time.Sleep(time.Minute + time.Second)
		if status, why := a.get(link.Play); status != 403 || !strings.Contains(string(why), "expired") {
			w.Errorf("after its time: %d %s", status, why)
		}
	})
}

func TestTheLibraryPageHasFoldersAndSearch(t *testing.T) {
	inWorld(t, func(w *world) {
		for _, id := range []string{"talks/Café <b>", "talks/2024/keynote", "welcome"} {
			w.addVideo(id, 2)
		}
		w.startOrigin()
		a := w.site("a", func(c *proxy.Config) { c.FrameAncestors = "https://intranet.example.org" })
		for route, c := range map[string]struct{ has, lacks string }{
			"/watch":                         {"2 videos", "keynote"},
			"/watch?folder=talks":            {"Café &lt;b&gt;", "welcome"},
			"/watch?q=CAFE":                  {"Café &lt;b&gt;", "keynote"},
			"/watch/talks%2FCaf%C3%A9%20<b>": {"<video", "Café <b>"},
			"/watch/talks/2024/keynote":      {"0:02", "no such video"},
		} {
			got := a.do(http.MethodGet, route, "")
			if page := string(got.body); got.status != 200 || !strings.Contains(page, c.has) || strings.Contains(page, c.lacks) {
				w.Errorf("%s: %d; want %q and no %q", route, got.status, c.has, c.lacks)
			}
			if policy := got.header.Get("Content-Security-Policy"); !strings.HasSuffix(policy, "'self' https://intranet.example.org") {
				w.Errorf("%s: %s", route, policy)
			}
		}
	})
}
