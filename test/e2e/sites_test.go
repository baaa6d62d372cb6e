//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

const alertText = `document.querySelector("#alert").textContent`

func TestAnOperatorRunsThreeSitesFromTheOrigin(t *testing.T) {
	t.Parallel()
	h, b := loopback(t), newBrowser(t)
	token, publishToken := write(t, "token", "sesame"), write(t, "publish", "for the publisher")
	origin := h.origin(film(t, 40, map[string]string{"talk.ts": ""}), "--token-file", token, "--publish-token-file", publishToken, "--prefix", "2s")
	run := func(token string, args ...string) *process {
		return h.command("patchcast", append(args, "--origin", origin.url(), "--token-file", token)...).start()
	}
	sites := make(map[string]*daemon)
	for name, serves := range map[string]string{"north": "127.0.0.1", "south": "127.0.0.0/8", "west": "192.0.2.0/24"} {
		sites[name] = h.daemon("proxy", "--origin", origin.url(), "--origin-token-file", token, "--name", name, "--serves", serves,
			"--token-file", write(t, name, "the token of "+name), "--cache", t.TempDir(), "--cache-size", "1GB")
	}
	link := strings.TrimSpace(run(token, "link", "talk").succeeds().stdout.String())
	b.open(link)
	playsAt(t, b, 0)
	if at := b.text("location.origin"); at != sites["north"].url() {
		t.Errorf("the link leads to %s", at)
	}

	// The page stalls while its proxy stands still, and a reload is no new viewer.
	const played = `document.querySelector("video").currentTime`
	b.await(played + " > 2")
	sites["north"].signal(syscall.SIGSTOP)
	b.await(`presence.spent.stalled_seconds > 3`)
	sites["north"].signal(syscall.SIGCONT)
	b.await(fmt.Sprint(played, " > ", numberIn(t, b, played)+3))
	b.text(`document.querySelector("video").pause()`)
	watched, stalled := numberIn(t, b, played), numberIn(t, b, "presence.spent.stalled_seconds")
	var report wire.AudienceReport
	await(t, "the report has what the page has shown", func() bool {
		check(t, json.Unmarshal([]byte(run(publishToken, "report", "talk", "--json").succeeds().stdout.String()), &report))
		return float64(report.Watched) > watched-0.6
	})
	t.Logf("the page has played %.1f s and stalled %.1f s, and the report has %.1f", watched, stalled, report.Spent)
	if float64(report.Watched) > watched+0.3 || report.Stalled < 3 {
		t.Errorf("the report is %+v", report)
	}
	b.text("location.reload()")
	b.await(fmt.Sprint(`(document.querySelector("video")?.currentTime ?? 0) > `, watched+3))
	if table := run(token, "report", "talk", "--csv").succeeds().stdout.String(); !strings.Contains(table, "talk,north,1,1,") {
		t.Errorf("the report is %s", table)
	}

	if p := run(token, "withdraw", "talk"); p.wait() != 1 || !strings.Contains(p.stderr.String(), "may only read") {
		t.Errorf("with the sites' token, withdraw says %s", p.stderr.String())
	}
	run(publishToken, "withdraw", "talk").succeeds()
	b.await(`document.body?.innerText.includes("has been withdrawn")`)
	run(publishToken, "restore", "talk").succeeds()
	run(publishToken, "pin", "talk", "--site", "south").succeeds()

	sites["north"].signal(syscall.SIGKILL)
	rehearsal := run(publishToken, "rehearse", "--rate", "4Mbps", "--json")
	var result wire.Rehearsed
	if rehearsal.wait() != 1 || json.Unmarshal([]byte(rehearsal.stdout.String()), &result) != nil || len(result.Sites) != 3 ||
		!strings.Contains(result.Sites[0].Reason, "down") || !result.Sites[1].OK || !result.Sites[2].OK {
		t.Errorf("the rehearsal gives %s%s", rehearsal.stdout.String(), rehearsal.stderr.String())
	}
	b.open(link)
	b.await(`document.body.innerText.includes("north does not answer") && document.links.length === 2`)
	b.shoot("choose-phone", 390, "light")
	b.text("document.links[0].click()")
	playsAt(t, b, 0)

	signedIn := strings.Replace(origin.url(), "//", "//anyone:sesame@", 1)
	b.open(signedIn)
	b.await(alertText + `.includes("stopped reporting: north") && document.querySelector("#orders").innerText.includes("1 of 1")`)
	b.shoot("sites", 1200, "light")
	b.shoot("sites-phone", 390, "dark")
	if b.text(`[...document.querySelectorAll("td")].every((cell) => cell.getBoundingClientRect().right <= innerWidth)`) != "true" {
		t.Error("a cell is off a phone's screen")
	}
	b.open(signedIn + "/report?id=talk")
	b.await(`document.body.innerText.includes("How far people watched")`)
	b.shoot("report-phone", 390, "light")
}

func TestTheOriginsPageTellsOfAnEmptyLibraryAndAFrozenEncoder(t *testing.T) {
	t.Parallel()
	b, s := newBrowser(t), newStudio(t, t.TempDir())
	b.open(s.url())
	b.await(alertText + ` === "The library is empty."`)

	body, encoder := io.Pipe()
	var publishing sync.WaitGroup
	defer publishing.Wait()
	defer encoder.Close()
	publishing.Go(func() { s.put(body) })
	_, err := encoder.Write(read(t, saveClip(t, t.TempDir(), "source", 3*time.Second, 1e6)))
	check(t, err)
	b.await(alertText + `.includes("The encoder of talk is connected, but sends no frames")`)
}

// BenchmarkAnOriginOf500Sites has each site report 20 viewers of three videos every second.
func TestTheOriginsPageTellsOfRefusalsAndOfBothSavings(t *testing.T) {
	t.Parallel()
	h, b, library := loopback(t), newBrowser(t), t.TempDir()
	saveClip(t, library, "small", 2*time.Second, 400e3)
	saveClip(t, library, "large", 30*time.Second, 8e6)
	origin := h.origin(library, "--prefix", "0s")
	proxy := h.daemon("proxy", "--origin", origin.url(), "--cache", t.TempDir(), "--cache-size", "1GB", "--name", "east", "--wan-rate", "2Mbps")
	play := func(id string) int {
		response, err := http.Get(proxy.url() + "/v1/videos/" + id + "/play")
		check(t, err)
		defer response.Body.Close()
		_, err = io.Copy(io.Discard, response.Body)
		check(t, err)
		return response.StatusCode
	}
	for range 4 {
		play("small")
	}
	if status := play("large"); status != http.StatusServiceUnavailable {
		t.Fatalf("a video that does not fit is answered with %d", status)
	}
	b.open(origin.url())
	b.await(alertText + `.includes("Viewers are being refused at east")`)
	b.await(`/Saved on the WAN\s*\d\d%[^]*Saved on the LAN\s*(none|\d%)/i.test(document.querySelector("#figures").innerText)`)
}

func TestTheOriginsPageLists500Sites(t *testing.T) {
	t.Parallel()
	b, library := newBrowser(t), t.TempDir()
	saveClip(t, library, "v", 2*time.Second, 400e3)
	origin := loopback(t).origin(library)
	api, err := upstream.New(upstream.Config{URL: origin.url()})
	check(t, err)
	defer api.Close()
	b.open("about:blank")
	for n := range 500 {
		activity := wire.Activity{Viewers: 20, People: wire.Watching{Watching: 20}, WAN: new(wire.WAN)}
		_, err := api.Report(t.Context(), wire.Report{Proxy: fmt.Sprint("site ", n), Activity: activity})
		check(t, err)
	}
	b.open(origin.url())
	b.await(`document.body.innerText.includes("site 499")`)
	t.Logf("the page was drawn within %s ms", b.text(`Math.round(performance.now())`))
}

func BenchmarkAnOriginOf500Sites(b *testing.B) {
	library := b.TempDir()
	for i := range 20 {
		saveClip(b, library, fmt.Sprint("v", i), time.Duration(2+i)*time.Second, 500e3)
	}
	h := newHost(b)
	origin := h.origin(library)
	var sites sync.WaitGroup
	b.Cleanup(sites.Wait)
	for n := range 500 {
		api, err := upstream.New(upstream.Config{URL: origin.url(), Dial: h.dial})
		check(b, err)
		sites.Go(func() {
			defer api.Close()
			report := wire.Report{Proxy: fmt.Sprint("site ", n), Capacity: 1e9, HeldAll: make(wire.PrefixList, 20), Covers: 1}
			report.Activity = wire.Activity{Viewers: 20, People: wire.Watching{Watching: 20}, WAN: new(wire.WAN)}
			report.Audiences = &wire.Audiences{Run: "one", ByID: make(map[string]wire.SiteAudience)}
			time.Sleep(time.Duration(n) * 2 * time.Millisecond)
			for second := 0; ; second++ {
				for i := range 3 {
					sum := wire.Audience{Viewers: 7, Peak: 7, Spent: wire.Spent{Watched: wire.Seconds(7 * second)}, Reached: [wire.Parts]int64{7}}
					report.Audiences.ByID[fmt.Sprint("v", (n+i)%20)] = wire.SiteAudience{Audience: sum, Now: wire.Watching{Watching: 7}}
				}
				directions, _ := api.Report(b.Context(), report) // it fails when the benchmark ends
				if report.Catalog = directions.Catalog; directions.Plan != nil {
					report.Plan, report.HeldAll = directions.Plan.Tag, nil
				}
				if !wait.For(b.Context(), max(wire.ReportInterval, directions.Next.Duration())) {
					return
				}
			}
		})
	}
	get := func(path string) string {
		response, err := (&http.Client{Transport: &http.Transport{DialContext: h.dial}}).Get(origin.url() + path)
		check(b, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		check(b, err)
		return string(body)
	}
	cpu := func() float64 {
		used, err := strconv.ParseFloat(regexp.MustCompile(`\nprocess_cpu_seconds_total (.*)`).FindStringSubmatch(get("/metrics"))[1], 64)
		check(b, err)
		return used
	}
	time.Sleep(4 * time.Second)
	for b.Loop() {
		const span = 20 * time.Second
		before := cpu()
		time.Sleep(span)
		b.ReportMetric((cpu()-before)/span.Seconds(), "cores")
		began := time.Now()
		b.ReportMetric(float64(len(get("/page.json"))), "page-bytes")
		b.ReportMetric(time.Since(began).Seconds(), "data-seconds")
	}
}
