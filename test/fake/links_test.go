package fake

import (
	"context"
	"encoding/json"
	"html"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"patchcast/internal/fakenet"
	"patchcast/internal/wire"
	"patchcast/proxy"
)

// visit follows a URL from a host, and returns the last response and its URL.
func (w *world) visit(from *fakenet.Host, url string) (status int, at, body string) {
	w.Helper()
	transport := &http.Transport{DialContext: from.Dial}
	defer transport.CloseIdleConnections()
	request, err := http.NewRequestWithContext(context.Background(), http.MethodGet, url, nil)
	w.check(err)
	response, err := (&http.Client{Transport: transport}).Do(request)
	w.check(err)
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, response.Request.URL.String(), string(text)
}

func TestOneLinkTakesEachViewerToTheirOwnSite(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("town hall/100%", 2)
		w.addVideo("secret", 2)
		w.config.Open, w.config.Token = false, "the origin's"
		w.startOrigin()
		var sites []*site
		var desks []*fakenet.Host
		for _, name := range []string{"north", "south", "<b>east</b>"} {
			s := &site{lan: w.net.Link(name)}
			s.daemon = w.daemon(s.lan, w.wan)
			desk := w.net.Host(s.lan, w.wan)
			s.config = proxy.Config{
				Origin: w.origin.url, OriginToken: w.config.Token, Name: name, Cache: w.TempDir(), Token: "token of " + name,
				Serves: desk.Addr(w.wan).String() + ", 192.0.2.0/24", URL: s.url + "/",
				Network: s.host, Dial: s.host.Dial, Log: w.log(),
			}
			s.start()
			sites, desks = append(sites, s), append(desks, desk)
		}
		var link wire.Link
		made := w.origin.do(http.MethodPost, "/v1/links", `{"id": "town hall/100%", "seconds": 600}`, "Authorization: Bearer the origin's")
		w.check(json.Unmarshal(made.body, &link))
		arrives := func(from *fakenet.Host, url string, s *site) (page string) {
			w.Helper()
			status, at, body := w.visit(from, url)
			if status != http.StatusOK || !strings.HasPrefix(at, s.url+"/watch/town%20hall%2F100%25?") {
				w.Fatalf("a viewer of %s ends at %s, with %d %.200s", s.config.Name, at, status, body)
			}
			return at
		}
		for i, s := range sites {
			page := arrives(desks[i], w.origin.url+link.Page+"&t=1", s)
			_, query, _ := strings.Cut(page, "?")
			for path, want := range map[string]int{"/v1/videos/town%20hall%2F100%25/play": 200, "/watch/secret": 403, "/v1/videos": 401} {
				if status, _, _ := w.visit(desks[i], s.url+path+"?"+query); status != want || !strings.Contains(query, "t=1") {
					w.Errorf("%s?%s is answered with %d", path, query, status)
				}
			}
		}
		_, key, _ := strings.Cut(link.Page, "?")
		if status, _, _ := w.visit(desks[0], w.origin.url+"/watch/secret?"+key); status != http.StatusForbidden {
			w.Errorf("the key opens another video, with %d", status)
		}

		// A stranger, and a viewer whose site is down, choose among the sites that report.
		sites[0].stop()
		w.origin.stop()
		w.startOrigin()
		time.Sleep(3 * time.Second)
		sites[1].stop()
		time.Sleep(3 * time.Second)
		stranger := w.net.Host(w.wan, sites[2].lan)
		for from, says := range map[*fakenet.Host]string{stranger: "none of the sites", desks[1]: "south does not answer"} {
			_, _, body := w.visit(from, w.origin.url+link.Page)
			choices := regexp.MustCompile(`<a href="(.*?)">(.*?)</a>`).FindAllStringSubmatch(body, -1)
			if !strings.Contains(body, says) || len(choices) != 1 || choices[0][2] != "&lt;b&gt;east&lt;/b&gt;" {
				w.Fatalf("the page is %s", body)
			}
			path, _, _ := strings.Cut(link.Page, "?")
			arrives(stranger, w.origin.url+path+html.UnescapeString(choices[0][1]), sites[2])
		}
		if _, at, _ := w.visit(stranger, w.origin.url+link.Page+"&site=http://elsewhere"); !strings.HasPrefix(at, w.origin.url) {
			w.Errorf("a made-up site leads to %s", at)
		}

		page := arrives(desks[2], w.origin.url+link.Page, sites[2])
		time.Sleep(10 * time.Minute)
		for _, url := range []string{page, w.origin.url + link.Page} {
			if status, _, body := w.visit(desks[2], url); status != http.StatusForbidden || !strings.Contains(body, "expired") {
				w.Errorf("after its time, %s is answered with %d %s", url, status, body)
			}
		}
	})
}
