//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"patchcast/internal/suite"

	"github.com/chromedp/chromedp"
)

// This file tests the watch pages in real browsers, and HLS in real players.

// tab is a browser tab in Chromium or Firefox.
type tab interface {
	open(url string)
	text(script string) string
}

func (b browser) open(url string) { b.do(chromedp.Navigate(url)) }

const theVideo = `document.querySelector("video")`

func awaitIn(t testing.TB, b tab, script string) {
	t.Helper()
	for began := time.Now(); b.text(script) != "true"; time.Sleep(20 * time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			t.Fatalf("waited in vain until %s; the page says %s", script, b.text(`[document.body.innerText, `+theVideo+`?.currentTime, `+theVideo+`?.readyState]`))
		}
	}
}

func numberIn(t testing.TB, b tab, script string) float64 {
	n, err := strconv.ParseFloat(b.text(script), 64)
	check(t, err)
	return n
}

// playsAt waits until the video is playing at a position shortly after second.
func playsAt(t testing.TB, b tab, second float64) {
	t.Helper()
	awaitIn(t, b, fmt.Sprintf(`(v => v?.videoWidth > 0 && !v.seeking && v.currentTime > %v && v.currentTime < %v)(%s)`, second+0.3, second+4, theVideo))
}

// firstFrame opens a page, and returns the seconds until its video began to play.
func firstFrame(t testing.TB, b tab, url string) float64 {
	t.Helper()
	b.open(url)
	playsAt(t, b, 0)
	return numberIn(t, b, `performance.now() / 1000 - `+theVideo+`.currentTime`)
}

// web runs client web, and returns the URL of its library page.
func (h *host) web(proxy string) string {
	p := h.command("client", "web", "--no-open", "--proxy", proxy).start()
	await(h.t, "the client prints a URL", func() bool { return strings.HasSuffix(p.stdout.String(), "\n") })
	return strings.TrimSpace(p.stdout.String())
}

// fileServer starts a plain HTTP file server for dir, with a player page for each file at /page/NAME. It returns the
// server's URL.
func (h *host) fileServer(dir string) string {
	var listener net.Listener
	check(h.t, h.within(func() (err error) {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
		return err
	}))
	routes := http.NewServeMux()
	routes.Handle("/", http.FileServer(http.Dir(dir)))
	routes.HandleFunc("/page/{name}", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><video autoplay src="/%s"></video>`, r.PathValue("name"))
	})
	server := &http.Server{Handler: routes}
	go func() { _ = server.Serve(listener) }()
	h.t.Cleanup(func() { server.Close() })
	return "http://" + listener.Addr().String()
}

// webLibrary creates a library with a two-minute video in each format that browsers play, and subtitles for first.mp4.
func webLibrary(t *testing.T) string {
	short, library, h := film(t, 10, map[string]string{"v.mp4": ""}), t.TempDir(), loopback(t)
	h.output("ffmpeg", "-i", filepath.Join(short, "v.mp4"), "-c:v", "libvpx", "-deadline", "realtime", "-g", "50", "-b:v", "1M", "-c:a", "libopus", filepath.Join(short, "v.webm"))
	for name, options := range map[string]string{"first.mp4": "-movflags faststart", "last.mp4": "", "ts.ts": "", "webm.webm": ""} {
		source := filepath.Join(short, map[bool]string{true: "v.webm", false: "v.mp4"}[name == "webm.webm"])
		h.output("ffmpeg", slices.Concat([]string{"-stream_loop", "11", "-i", source, "-c", "copy"}, strings.Fields(options), []string{filepath.Join(library, name)})...)
	}
	check(t, os.WriteFile(filepath.Join(library, "first.en.srt"), []byte("1\n00:00:00,000 --> 00:02:00,000\n<script>x</script> & D\xe9j\xe0\n"), 0o644))
	return library
}

func eachBrowser(t *testing.T, test func(t *testing.T, h *host, b tab)) {
	t.Run("chromium", func(t *testing.T) { test(t, loopback(t), newBrowser(t)) })
	t.Run("firefox", func(t *testing.T) {
		h := newHost(t)
		test(t, h, newFirefox(h))
	})
	if *withWebKit {
		t.Run("webkit", func(t *testing.T) {
			h := newHost(t)
			test(t, h, newWebKit(h))
		})
	}
}

func TestPlayersInBrowsersPlayAndSeekInEachFormat(t *testing.T) {
	suite.FullOnly(t)
	library := webLibrary(t)
	eachBrowser(t, func(t *testing.T, h *host, b tab) {
		proxy, files := h.proxy(h.origin(library, "--prefix", "6s").url()), h.fileServer(library)
		firstFrame(t, b, files+"/page/last.mp4") // warm-up: the browser loads its decoders on the first play
		plain := firstFrame(t, b, files+"/page/first.mp4")
		for from, pages := range map[string]string{"the proxy": proxy.url() + "/watch", "client web": h.web(proxy.url())} {
			for _, id := range []string{"first", "last", "webm", "ts"} {
				t.Logf("%s from %s: first frame after %.2f s, against %.2f s from a file server", id, from, firstFrame(t, b, pages+"/"+id), plain)
				for _, second := range []float64{93, 41} {
					began := time.Now()
					b.text(fmt.Sprintf(`%s.currentTime = %v`, theVideo, second))
					playsAt(t, b, second)
					t.Logf("    a seek took %.2f s", time.Since(began).Seconds()-0.3)
				}
				if said := b.text(`document.querySelector("#notice p").textContent`); said != "" {
					t.Errorf("%s from %s: %s", id, from, said)
				}
			}
		}
	})
}

func TestPlayersInBrowsersShareThroughClientWeb(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	library := webLibrary(t)
	eachBrowser(t, func(t *testing.T, h *host, b tab) {
		for _, id := range []string{"first", "ts"} {
			proxy := h.proxy(h.origin(library, "--prefix", "6s").url())
			desk := h.command("client", "web", "--no-open", "--proxy", proxy.url()).start()
			await(t, "the client is ready", func() bool { return desk.stdout.String() != "" })
			firstFrame(t, b, proxy.url()+"/watch/"+id)
			time.Sleep(20 * time.Second)
			playsAt(t, b, 39)
			sent := proxy.status().Sent
			share := float64(sent.Multicast) / float64(sent.Total())
			if t.Logf("%s: %.0f%% of the first 40 s by multicast", id, 100*share); share < 0.6 {
				t.Errorf("%+v", sent)
			}

			desk.signal(syscall.SIGKILL)
			killed := time.Now()
			playsAt(t, b, 52) // beyond what the page had in hand
			if took := time.Since(killed); took < 10*time.Second || took > 18*time.Second {
				t.Errorf("once the client has gone, 13 s of %s take %v", id, took)
			}
		}
	})
}

func TestOnlyItsProxysPageCanUseADeskAndOnlyForItsVideo(t *testing.T) {
	t.Parallel()
	h, library := loopback(t), t.TempDir()
	saveClip(t, library, "v", 2*time.Second, 1e6)
	saveClip(t, library, "other", 3*time.Second, 1e6)
	proxy := h.proxy(h.origin(library).url())
	h.web(proxy.url())
	post := func(url, origin string) (status int, desk string) {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(`{"wantsDesk": true}`))
		check(t, err)
		request.Header.Set("Origin", origin)
		response, err := new(http.Transport).RoundTrip(request)
		check(t, err)
		defer response.Body.Close()
		var answer struct{ Desk string }
		_ = json.NewDecoder(response.Body).Decode(&answer) // a refusal is text
		return response.StatusCode, answer.Desk
	}
	_, root := post(proxy.url()+"/v1/videos/v/pace", proxy.url())
	for _, c := range []struct {
		path, origin string
		want         int
	}{
		{"v1/videos/v/pace", proxy.url(), 200},
		{"v1/videos/v/pace", "http://other.example", 403},
		{"v1/videos/other/pace", proxy.url(), 403},
		{"watch/v", proxy.url(), 403},
	} {
		if status, _ := post(root+c.path, c.origin); status != c.want {
			t.Errorf("%+v: %d", c, status)
		}
	}
}

func TestClientWebIsSetToStartAtLogin(t *testing.T) {
	t.Parallel()
	config, token := t.TempDir(), write(t, `100% "a" $token`, "sesame")
	entry := filepath.Join(config, "autostart", "patchcast-client.desktop")
	set := func(state string) {
		p := loopback(t).command("client", "web", "--at-login", state, "--token-file", token)
		p.cmd.Env = append(p.cmd.Env, "XDG_CONFIG_HOME="+config)
		p.start().succeeds()
	}
	set("on")
	want := `client" "web" "--no-open" "--wait" "--token-file" "` + filepath.Dir(token) + `/100%% \\"a\\" \\$token"`
	if got := string(read(t, entry)); !strings.Contains(got, want) {
		t.Errorf("the entry is %s", got)
	}
	set("off")
	set("off")
	if _, err := os.Stat(entry); err == nil {
		t.Error("the entry is still there")
	}
}

func TestPlayersInBrowsersPlayFast(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	h, b := loopback(t), newBrowser(t)
	proxy := h.proxy(h.origin(webLibrary(t), "--prefix", "6s").url())
	for _, page := range []string{proxy.url() + "/watch/first", proxy.url() + "/watch/ts", h.web(proxy.url()) + "/first"} {
		firstFrame(t, b, page+"?t=0")
		b.text(theVideo + `.playbackRate = 2`)
		time.Sleep(15 * time.Second)
		if at := numberIn(t, b, theVideo+`.currentTime`); at < 25 {
			t.Errorf("%s is at %.1f s after 15 s at twice the speed", page, at)
		}
	}
}

func TestPlayersPlayHLS(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "mpv", "vlc", "ffplay", "setpriv")
	h, token := loopback(t), write(t, "token", "sesame")
	origin := h.origin(film(t, 20, map[string]string{"v.ts": ""}), "--prefix", "4s")
	proxy := h.daemon("proxy", "--origin", origin.url(), "--token-file", token, "--cache", t.TempDir(), "--cache-size", "1GB")
	signedIn := strings.Replace(proxy.url(), "//", "//anyone:sesame@", 1)
	commands := map[string]string{
		"mpv":      headlessMPV + " --ytdl=no " + signedIn + "/v1/videos/v/index.m3u8",
		"playlist": headlessMPV + " --ytdl=no " + signedIn + "/v1/playlist.m3u",
		"vlc":      headlessVLC() + " " + signedIn + "/v1/videos/v/index.m3u8",
		"ffplay":   "env SDL_VIDEODRIVER=dummy SDL_AUDIODRIVER=dummy ffplay -autoexit -v error " + signedIn + "/v1/videos/v/index.m3u8",
	}
	together(t, []string{"mpv", "playlist", "vlc", "ffplay"}, func(t *testing.T, name string) {
		words, began := strings.Fields(commands[name]), time.Now()
		said, err := loopback(t).exec(words[0], words[1:]...).CombinedOutput()
		// Check the duration too: a player that cannot open a video exits at once, and VLC then exits with status 0.
		if took := time.Since(began); err != nil || took < 19*time.Second {
			t.Errorf("%v after %v: %s", err, took, said)
		} else {
			t.Logf("played 20 s in %.1f s", took.Seconds())
		}
	})
}

func TestTheWatchPages(t *testing.T) {
	t.Parallel()
	const hostile = `<img src=x onerror="document.title='taken'">`
	h, b, token, library := loopback(t), newBrowser(t), write(t, "token", "sesame"), t.TempDir()
	for _, folder := range []string{"Talks", "Training"} {
		check(t, os.Mkdir(filepath.Join(library, folder), 0o755))
	}
	for _, id := range []string{"Talks/Keynote", "Talks/" + hostile, "Training/First aid", "Welcome"} {
		saveClip(t, library, id, 30*time.Second, 1e6)
	}
	check(t, os.WriteFile(filepath.Join(library, "Welcome.en.srt"), []byte("1\n00:00:00,000 --> 00:00:30,000\nCaf\xe9 & <i>tea</i>\n"), 0o644))
	h.output("ffmpeg", "-f", "lavfi", "-i", "testsrc=s=64x48:d=2", filepath.Join(library, "Old.mpg"))
	proxy := h.daemon("proxy", "--origin", h.origin(library).url(), "--token-file", token, "--cache", t.TempDir(), "--cache-size", "1GB")

	// A link from patchcast link works without signing in.
	link := h.command("patchcast", "link", "Welcome", "--proxy", proxy.url(), "--token-file", token, "--start", "10s").start().succeeds()
	b.open(strings.TrimSpace(link.stdout.String()))
	playsAt(t, b, 10)
	awaitIn(t, b, theVideo+`.textTracks[0].activeCues?.[0]?.getCueAsHTML().textContent === "Café & tea"`)

	b.open(strings.Replace(proxy.url(), "//", "//anyone:sesame@", 1) + "/watch")
	b.shoot("library", 900, "light")
	b.shoot("library-phone", 390, "dark")
	b.open(proxy.url() + "/watch/Welcome")
	playsAt(t, b, 10) // the page resumes from the previous position
	b.shoot("watch", 900, "light")
	b.shoot("watch-phone", 390, "dark")
	b.do(chromedp.KeyEvent(" "))
	awaitIn(t, b, theVideo+`.paused`)

	b.open(proxy.url() + "/watch?q=img")
	b.text(`document.querySelector("main li a").click()`)
	playsAt(t, b, 0)
	if title := b.text(`document.title`); !strings.HasPrefix(title, hostile) || b.text(`document.querySelector("img")`) != "null" {
		t.Errorf("the title is %q", title)
	}
	b.open(proxy.url() + "/watch/Old")
	awaitIn(t, b, `document.querySelector("#notice").innerText.includes("client play Old --proxy `+proxy.url()+`")`)
}

func TestNoOtherSiteCanUseClientWeb(t *testing.T) {
	t.Parallel()
	h, library := loopback(t), t.TempDir()
	saveClip(t, library, "v", 2*time.Second, 1e6)
	pages := h.web(h.proxy(h.origin(library).url()).url())
	parts := strings.Split(pages, "/")
	for _, c := range []struct {
		url, header, value string
		want               int
	}{
		{pages + "/v", "Sec-Fetch-Site", "none", 200},
		{pages + "/v", "Sec-Fetch-Site", "cross-site", 403},
		{pages + "/v", "Sec-Fetch-Site", "same-site", 403},
		{pages + "/v", "Origin", "http://other.example", 403},
		{pages + "/v", "Host", "rebound.example", 403},
		{"http://" + parts[2] + "/watch/v", "Sec-Fetch-Site", "none", 404},
	} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, c.url, nil)
		check(t, err)
		request.Header.Set(c.header, c.value)
		request.Host = request.Header.Get("Host")
		response, err := new(http.Transport).RoundTrip(request)
		check(t, err)
		if response.Body.Close(); response.StatusCode != c.want {
			t.Errorf("%+v: %d", c, response.StatusCode)
		}
	}
}

func TestTheDemosPageStartsWithoutAClick(t *testing.T) {
	t.Parallel()
	b := newBrowser(t, chromedp.Flag("autoplay-policy", "document-user-activation-required"))
	demo, page := loopback(t).command("patchcast", "demo", "--keep").start(), ""
	await(t, "the demo prints a page's address", func() bool {
		page = regexp.MustCompile(`http://\S+/watch/\S+`).FindString(demo.stdout.String() + demo.stderr.String())
		return page != ""
	})
	b.do(chromedp.Navigate(page))
	b.await(`document.querySelector("video").currentTime > 1`)
}
