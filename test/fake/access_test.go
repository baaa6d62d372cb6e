package fake

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
)

func TestLimitsAndOddRequestsAreRefusedAtOnce(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(2, 10)
		a := w.site("a")
		for _, d := range []*daemon{w.origin, a.daemon} {
			for _, c := range []struct {
				method, path, body, header string
				want                       int
			}{
				{"GET", "/v1/videos/..%2F..%2Fetc%2Fpasswd/data", "", "", 404},
				{"GET", "/v1/versions/..%2Fformat.json/hashes/0", "", "", 410},
				{"GET", "/v1/videos/v/data", "", "Range: bytes=" + strings.Repeat("1-1,", 300) + "2-2", 416},
				{"GET", "/v1/videos/v/data", "", "Range: bytes=0-,0-", 416},
				{"POST", "/v1/leases", `{"version": 5}`, "", 400},
				{"PUT", "/v1/leases/none/wants", `{}`, "", 404},
			} {
				if r := d.do(c.method, c.path, c.body, c.header); r.status != c.want {
					w.Errorf("%s %s: %d %s", c.method, c.path, r.status, r.body)
				}
			}
		}
		w.smooth(a.watch("v", 0))
	})
}

func TestAPasswordIsGoodOnlyForReading(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(0, 0)
		a := w.site("a")
		a.stop()
		a.config.Open, a.config.Token = false, "sesame"
		a.start()
		basic := func(password string) string {
			return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("anyone:"+password))
		}
		right, wrong := a.do(http.MethodGet, "/v1/videos", "", basic("sesame")), a.do(http.MethodGet, "/v1/videos", "", basic("other"))
		if post := a.do(http.MethodPost, "/v1/renewals", "{}", basic("sesame")); right.status != 200 || wrong.status != 401 || post.status != 401 {
			w.Error(right.status, wrong.status, post.status)
		}
	})
}

func TestRequestsAreAnsweredAsRFC9110Says(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("v", 5)
		w.startOrigin()
		const data, part = "/v1/videos/v/data", "Range: bytes=0-9"
		for _, d := range []*daemon{w.origin, w.site("a").daemon} {
			tag := d.do(http.MethodHead, data, "").header.Get("ETag")
			for _, test := range []struct {
				method, path string
				headers      []string
				want         int
			}{
				{http.MethodHead, data, []string{part}, http.StatusOK},
				{http.MethodGet, data, []string{"Range: Bytes=0-9"}, http.StatusPartialContent},
				{http.MethodGet, data, []string{part, "If-Match: " + tag}, http.StatusPartialContent},
				{http.MethodGet, data, []string{part, "If-Match: W/" + tag}, http.StatusPreconditionFailed},
				{http.MethodPost, "/v1/videos", nil, http.StatusMethodNotAllowed},
				{http.MethodPost, "/v1/status", nil, http.StatusMethodNotAllowed},
				{http.MethodPost, data, nil, http.StatusMethodNotAllowed},
			} {
				a := d.do(test.method, test.path, "", test.headers...)
				lacksAllow := a.status == http.StatusMethodNotAllowed && !strings.Contains(a.header.Get("Allow"), "GET")
				if a.status != test.want || lacksAllow {
					w.Errorf("%s: %+v: %d, %v", d.url, test, a.status, a.header)
				}
			}
		}
	})
}
