//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"patchcast/internal/suite"
	"patchcast/internal/suite/rough"
	"patchcast/internal/video/clip"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

// This file tests what the pages say when a video cannot play, and that it plays when it can again.

var jargon = regexp.MustCompile(`(?i)error|exception|failed|fetch|[{}]|\d+\.\d+\.\d+\.\d+|undefined|null`)

// says waits until the page's notice has the words, and looks at it in every size and colour.
func (b browser) says(state, words string) {
	b.Helper()
	awaitIn(b, b, fmt.Sprintf(`document.querySelector("#notice p, main p")?.innerText.includes(%q)`, words))
	if said := b.text(`document.querySelector("#notice p, main p").innerText`); jargon.MatchString(said) {
		b.Errorf("the page says %q", said)
	}
	b.shootAll(state)
}

func (b browser) shootAll(state string) {
	if os.Getenv("PATCHCAST_TEST_PICTURES") == "" {
		b.shoot(state, 390, "light") // which checks that it fits a phone
		return
	}
	for size, width := range map[string]int64{"desk": 1100, "phone": 390} {
		for _, scheme := range []string{"light", "dark"} {
			b.shoot(state+"-"+size+"-"+scheme, width, scheme)
		}
	}
}

func (b browser) saysNothing() {
	b.Helper()
	awaitIn(b, b, `document.querySelector("#notice").hidden`)
}

// usualBrowser has the autoplay policy that people's browsers have.
func usualBrowser(t *testing.T) browser {
	return newBrowser(t, chromedp.Flag("autoplay-policy", "document-user-activation-required"))
}

// broadcast publishes a clip as the event "talk" until the returned function is called. That says whether the encoder
// ends the event, or drops out.
func (s *studio) broadcast(from ts.Time) (stop func(isClean bool)) {
	const seconds = 60
	data, err := rough.Clip{Seconds: seconds, Muxer: "-muxrate 500k"}.Make()
	check(s.t, err)
	body, encoder := io.Pipe()
	answered := make(chan string)
	go func() { answered <- s.put(body) }()
	go func() {
		paced := clip.RealTime(encoder, units.Rate(8*len(data)/seconds))
		for rest := rough.Shift(data, from); len(rest) > 1316 && err == nil; rest = rest[1316:] {
			_, err = paced.Write(rest[:1316])
		}
	}()
	return func(isClean bool) {
		encoder.CloseWithError(map[bool]error{false: io.ErrClosedPipe}[isClean])
		<-answered
	}
}

func TestAnEventFromBeforeItsStartToItsEnd(t *testing.T) {
	t.Parallel()
	need(t, "ffmpeg")
	s, b := newStudio(t, t.TempDir()), usualBrowser(t)
	proxy := s.host.proxy(s.url())
	b.open(proxy.url() + "/watch/talk")
	b.says("awaited", "has not begun")

	stop := s.broadcast(0)
	playsAt(t, b, 1)
	b.saysNothing()
	awaitIn(t, b, theVideo+`.muted && !document.querySelector("#unmute").hidden`)
	b.shootAll("muted")
	b.do(chromedp.Click(chromedp.CSS("#unmute")))
	awaitIn(t, b, `(v => !v.muted && !v.paused)(`+theVideo+`) && document.querySelector("#unmute").hidden`)

	stop(false)
	b.says("dropout", "has been interrupted")
	b.text(`document.querySelector("#link").onclick = () => ` + theVideo + `.requestFullscreen()`)
	b.do(chromedp.Click(chromedp.CSS("#link")))
	awaitIn(t, b, `document.querySelector("#notice").matches(":popover-open")`)
	b.shoot("dropout-full-screen", 1100, "light")
	b.text(`document.exitFullscreen()`)
	place := numberIn(t, b, theVideo+`.currentTime`)
	stop = s.broadcast(ts.TimeOf(place + 5))
	playsAt(t, b, place+1)
	b.saysNothing()
	await(t, "the interruption counts as a stall", func() bool {
		report, err := s.api.Audience(t.Context(), "talk")
		return err == nil && report.Stalled > 0
	})

	if suite.IsFull() { // a viewer who is behind stays there through a reload
		playsAt(t, b, 13)
		b.text(theVideo + `.currentTime = 2`)
		playsAt(t, b, 2)
		b.shootAll("behind")
		b.do(chromedp.Reload())
		playsAt(t, b, 2.5)
		b.do(chromedp.Click(chromedp.CSS("#live")))
		awaitIn(t, b, theVideo+`.currentTime > 13`)
	}
	stop(true)
	b.says("ended", "has ended")
}

func TestThoseWhoWaitGetTheEventAndNotItsRehearsal(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "ffmpeg")
	s, b := newStudio(t, t.TempDir()), usualBrowser(t)
	proxy := s.host.proxy(s.url())
	stop := s.broadcast(0)
	time.Sleep(3 * time.Second)
	stop(true)
	await(t, "the rehearsal is a video", func() bool {
		m, err := proxy.api.Manifest(t.Context(), "talk")
		return err == nil && !m.Live
	})
	check(t, os.Remove(filepath.Join(s.record, "talk.ts")))
	await(t, "the rehearsal is gone", func() bool {
		m, err := proxy.api.Manifest(t.Context(), "talk")
		return err != nil || m.Absent
	})
	b.open(proxy.url() + "/watch/talk")
	time.Sleep(4 * time.Second)
	b.says("removed", "has been removed")
	defer s.broadcast(0)(true)
	awaitIn(t, b, `document.querySelector("h1 mark")?.hidden === false`)
	playsAt(t, b, 5)
}

func TestThePageOutlastsItsDaemons(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	library := webLibrary(t)
	together(t, []string{"first", "ts"}, func(t *testing.T, id string) {
		h, b := loopback(t), newBrowser(t)
		origin := h.origin(library, "--prefix", "0s")
		proxy := h.proxy(origin.url(), "--memory", "0")
		b.open(proxy.url() + "/watch/" + id + "?t=20")
		playsAt(t, b, 20)

		proxy.signal(syscall.SIGKILL)
		b.says("unreachable", "cannot be reached")
		place := numberIn(t, b, theVideo+`.currentTime`)
		time.Sleep(45 * time.Second) // Chromium gives up on a file after half a minute
		if saved := numberIn(t, b, `localStorage.getItem("patchcast `+id+`")`); saved < place-1 || saved > place+1 {
			t.Errorf("the saved place is %v, and the viewer is at %v", saved, place)
		}
		h.revive(proxy)
		playsAt(t, b, place+1)
		b.saysNothing()

		origin.signal(syscall.SIGKILL)
		b.text(theVideo + `.currentTime = 90`)
		b.says("cut-off", "has lost its link")
		h.revive(origin)
		playsAt(t, b, 90)
		b.saysNothing()
	})
}

func TestRefusalsArePages(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	h, b, library := loopback(t), newBrowser(t), t.TempDir()
	saveClip(t, library, "v", 10*time.Second, 1e6)
	origin, operator := h.origin(library), write(t, "token", "sesame")
	proxy := h.daemon("proxy", "--origin", origin.url(), "--token-file", operator,
		"--watch-token-file", write(t, "viewer", "popcorn"), "--cache", t.TempDir(), "--cache-size", "1GB")
	link := func(id string) string {
		made := h.command("patchcast", "link", id, "--proxy", proxy.url(), "--token-file", operator, "--expires", "3s", "--future")
		return strings.TrimSpace(made.start().succeeds().stdout.String())
	}

	soon := link("talk")
	b.open(soon)
	b.says("link-awaited", "has not begun")
	b.says("link-lapsed", "has expired")
	for _, address := range []string{soon, strings.Replace(strings.Replace(soon, "/watch/", "/v1/videos/", 1), "?", "/play?", 1)} {
		b.open(address)
		b.says("link-expired", "expired on")
	}

	// A headless browser cannot cancel the prompt, so this shows the body that it would have shown.
	b.open(proxy.url() + "/healthz")
	b.text(`fetch("/watch", {credentials: "omit", headers: {Accept: "text/html"}}).then(r => r.text()).then(page => document.write(page))`)
	b.says("signed-out", "needs a password")

	b.open(strings.Replace(proxy.url(), "//", "//anyone:popcorn@", 1))
	awaitIn(t, b, `location.pathname === "/watch" && document.querySelector("li b").innerText === "v"`)
}

func TestAStartingDaemonShowsAPageThatGoesOn(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	h, b, library := loopback(t), newBrowser(t), t.TempDir()
	saveClip(t, library, "v", 10*time.Second, 1e6)
	origin := h.origin(library)
	proxy := h.proxy(origin.url())
	origin.signal(syscall.SIGSTOP)
	proxy.signal(syscall.SIGKILL).wait()
	h.command("proxy", "--listen", h.listenAt(proxy.port), "--origin", origin.url(), "--cache", t.TempDir(), "--cache-size", "1GB").start()
	await(t, "the proxy listens", func() bool {
		conn, err := h.dial(t.Context(), "tcp", "127.0.0.1:"+proxy.port)
		return err == nil && conn.Close() == nil
	})
	b.open(proxy.url() + "/watch/v")
	awaitIn(t, b, `document.body.innerText.includes("will try again by itself")`)
	if os.Getenv("PATCHCAST_TEST_PICTURES") != "" {
		b.shootAll("starting")
	}
	origin.signal(syscall.SIGCONT)
	time.Sleep(3 * time.Second)
	playsAt(t, b, 0)
}

func TestWhatABrowserLacksIsNamedWithAnotherWayToWatch(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "ffmpeg")
	h, b, library, token := loopback(t), newBrowser(t), t.TempDir(), write(t, "token", "sesame")
	data, err := rough.Clip{Seconds: 6, Sound: "-c:a ac3 -mpegts_flags system_b"}.Make()
	check(t, err)
	dvb := filepath.Join(library, "dvb.ts")
	saveOld(t, dvb, data)
	for name, options := range map[string]string{"mp4.mp4": "-c copy", "mkv.mkv": "-c copy", "old.ts": "-c:v mpeg2video"} {
		h.output("ffmpeg", append(append([]string{"-i", dvb}, strings.Fields(options)...), filepath.Join(library, name))...)
	}
	proxy := h.daemon("proxy", "--origin", h.origin(library).url(), "--token-file", token, "--cache", t.TempDir(), "--cache-size", "1GB")
	signedIn := strings.Replace(proxy.url(), "//", "//anyone:sesame@", 1)
	for _, id := range []string{"dvb", "mp4", "mkv"} {
		b.open(signedIn + "/watch/" + id)
		playsAt(t, b, 0)
		b.says("no-sound", "cannot play the video's sound (AC-3)")
	}
	b.open(signedIn + "/watch/old")
	b.says("no-format", "cannot play the video's format")

	// Both ways work as the page gives them.
	want := string(read(t, filepath.Join(library, "old.ts")))
	command := strings.Fields(strings.Replace(b.text(`document.querySelector("#command").innerText`), "FILE", token, 1))
	client := h.command(command[0], append(command[1:], "-o", "-")...).start()
	if download(t, b.text(`document.querySelector("#address").innerText`)) != want || client.succeeds().stdout.String() != want {
		t.Error("another way gives other bytes")
	}
}

func TestTheLibraryShowsPicturesAndTitlesAndFindsAnySpelling(t *testing.T) {
	t.Parallel()
	h, b := loopback(t), newBrowser(t)
	library := film(t, 2, map[string]string{
		"Łódź.mp4": "", "Straße.ts": "", "CEO’s welcome.mkv": "",
		"q3.mp4": "-metadata title=Résultats", "q4.mkv": "-metadata title=<b>Outlook</b>", "q5.mov": "-metadata title=Plans",
	})
	check(t, os.Mkdir(filepath.Join(library, "Training"), 0o755))
	saveClip(t, library, "Training/First aid", 2*time.Second, 1e6)
	h.output("ffmpeg", "-f", "lavfi", "-i", "smptebars=s=320x180", "-frames:v", "1", filepath.Join(library, "q3.PNG"))
	proxy := h.proxy(h.origin(library).url())

	const names = `[...document.querySelectorAll("li b")].map(e => e.innerText).join("|")`
	for _, page := range []string{h.web(proxy.url()), proxy.url() + "/watch"} {
		b.open(page)
		awaitIn(t, b, names+` === "Training|CEO’s welcome|Łódź|Résultats|<b>Outlook</b>|Plans|Straße"`)
		awaitIn(t, b, `[...document.images].map(image => image.naturalWidth).join() === "480,480,320,480,480,480"`)
	}
	b.text(`localStorage.setItem("patchcast q3", "1.2"), localStorage.setItem("patchcast-finished q4", "")`)
	b.do(chromedp.Reload())
	b.shootAll("library")

	for typed, want := range map[string]string{"lodz": "Łódź", "strasse": "Straße", "ceo's": "CEO’s welcome", "resul": "Résultats", "zzz": ""} {
		b.open(proxy.url() + "/watch?q=" + url.QueryEscape(typed))
		if got := b.text(names); got != want {
			t.Errorf("%q finds %q", typed, got)
		}
	}
	b.shootAll("library-nothing")

	// The answer to a search is slow, and a refresh starts meanwhile.
	b.open(proxy.url() + "/watch")
	b.text(`(plain => window.fetch = url => new Promise(r => setTimeout(r, url.includes("q=") ? 2500 : 0)).then(() => plain(url)))(fetch)`)
	b.do(chromedp.SendKeys(chromedp.CSS("input[type=search]"), "lodz"))
	awaitIn(t, b, names+` === "Łódź"`)
	proxy.signal(syscall.SIGKILL)
	awaitIn(t, b, `!document.querySelector("#away").hidden`)
	b.shootAll("library-away")
}

func TestThePageGoesOnAfterDamageInAFile(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	h, b := loopback(t), newBrowser(t)
	library := film(t, 10, map[string]string{"v.mp4": "-movflags faststart"})
	data := read(t, filepath.Join(library, "v.mp4"))
	copy(data[len(data)/4:], bytes.Repeat([]byte{0x55}, len(data)/20))
	saveOld(t, filepath.Join(library, "v.mp4"), data)
	b.open(h.proxy(h.origin(library).url()).url() + "/watch/v")
	playsAt(t, b, 0)
	playsAt(t, b, 6)
	b.saysNothing()
}
