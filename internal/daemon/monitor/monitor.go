// Package monitor serves a daemon's monitoring routes: /v1/status, the Prometheus /metrics, and the status page at /.
package monitor

import (
	"cmp"
	_ "embed" // for the page
	"fmt"
	"net/http"
	"slices"
	"strings"

	"patchcast/internal/daemon"
	"patchcast/internal/video"
	"patchcast/internal/wire"
)

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string
	//go:embed page.js
	script string
)

// These limit the rows on the status page, however large the library and the audience are.
const maxVideos, maxFiles, maxViewings = 200, 200, 40

// Status is the status of an origin or of a proxy.
type Status interface {
	wire.OriginStatus | wire.ProxyStatus
}

// Video is a row of the status page's table of videos.
type Video struct {
	ID        string       `json:"id"`
	Seconds   float64      `json:"seconds"`
	MediaType string       `json:"media_type"`
	PerMinute float64      `json:"requests_per_minute"`
	Threshold wire.Seconds `json:"threshold_seconds"` // the last cycle's; zero if there was no cycle
	// Planned and Held are the planned and the cached prefix, as fractions of the video. At the origin they are the
	// mean over all proxies.
	Planned float64 `json:"planned"`
	Held    float64 `json:"held"`
}

// VideoOf returns a row with the fields that come from the manifest. The caller fills in the rest.
func VideoOf(m video.Manifest) Video {
	return Video{ID: m.ID, Seconds: m.Seconds, MediaType: m.MediaType}
}

// Daemon is what the routes show.
type Daemon[S Status] struct {
	Status  func() S
	Videos  func() []Video
	Catalog func() *video.Catalog
	Files   func() []wire.Skipped // all the files that are not offered; nil at a proxy
}

// Handle registers the monitoring routes on server.
func Handle[S Status](server *daemon.Server, d Daemon[S]) {
	status := d.Status
	server.HandleFor(
		daemon.Operator,
		"GET /v1/status",
		func(w http.ResponseWriter, _ *http.Request) error { return daemon.Reply(w, status()) },
	)
	handleMetrics(server, status)

	page := strings.NewReplacer(
		"<style></style>", "<style>"+style+"</style>",
		"<script></script>", "<script>"+script+"</script>",
	).Replace(markup)
	policy := fmt.Sprintf(
		"default-src 'none'; style-src %s; script-src %s; connect-src 'self'; "+
			"media-src 'self'; img-src data:; frame-ancestors 'none'",
		daemon.Digest(style),
		daemon.Digest(script),
	)
	server.Handle("GET /{$}", func(w http.ResponseWriter, r *http.Request) error {
		refusal := server.Check(r, daemon.Operator)
		switch isViewer := refusal != nil; {
		case isViewer && daemon.IsNavigation(r): // they have typed the proxy's bare address, and a 401 signs them out
			http.Redirect(w, r, daemon.ForwardedPrefix(r)+daemon.PageRoute, http.StatusFound)
			return nil
		case isViewer:
			return refusal
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.Header().Set("Content-Security-Policy", policy)
		_, _ = fmt.Fprint(w, page) // fails only if the caller has disconnected
		return nil
	})
	server.HandleFor(daemon.Operator, "GET /page.json", func(w http.ResponseWriter, r *http.Request) error {
		return daemon.Reply(w, d.view(server, strings.ToLower(r.URL.Query().Get("search"))))
	})
}

// view is what the status page shows.
type view[S Status] struct {
	Status S       `json:"status"`
	Videos []Video `json:"videos"`
	// Files has the first of the FileCount files that are not offered and match the search.
	Files     []wire.Skipped `json:"files"`
	FileCount int            `json:"file_count"`
	daemon.Viewings
}

func (d Daemon[S]) view(server *daemon.Server, search string) view[S] {
	matches := func(name string) bool { return strings.Contains(strings.ToLower(name), search) }
	v := view[S]{Status: d.Status(), Files: []wire.Skipped{}, Viewings: server.Viewings(d.Catalog(), maxViewings)}
	rows := slices.DeleteFunc(d.Videos(), func(row Video) bool { return !matches(row.ID) })
	slices.SortStableFunc(rows, func(a, b Video) int { return cmp.Compare(b.PerMinute, a.PerMinute) })
	v.Videos = append([]Video{}, rows[:min(len(rows), maxVideos)]...)
	if proxy, ok := any(&v.Status).(*wire.ProxyStatus); ok {
		proxy.PrefixBytes, proxy.PlanBytes, proxy.HeldBytes = nil, nil, nil
		return v
	}
	for _, file := range d.Files() {
		if !matches(file.Path) {
			continue
		}
		if v.FileCount++; v.FileCount <= maxFiles {
			v.Files = append(v.Files, file)
		}
	}
	return v
}
