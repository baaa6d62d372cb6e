package watch

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"math"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"strings"

	"patchcast/internal/daemon"
	"patchcast/internal/video/units"
)

var (
	//go:embed pages.html
	markup string
	//go:embed pages.css
	style string
	//go:embed scripts/*.js
	scriptFiles embed.FS

	// Each page has its scripts inline, so that a link to one video needs no other route.
	scripts = map[string]string{
		"library": joinScripts("common", "places", "library"),
		"video": joinScripts(
			"common", "places", "daemon", "notices", "feed", "file", "presence", "supervisor", "renditions",
			"subtitles", "controls", "video"),
	}

	pages = template.Must(template.New("").Funcs(template.FuncMap{
		"style":  func() template.CSS { return template.CSS(style) },
		"script": func(name string) template.JS { return template.JS(scripts[name]) },
		"clock":  clock,
	}).Parse(markup))
)

func joinScripts(names ...string) string {
	text := []byte("\"use strict\";\n")
	for _, name := range names {
		file, err := scriptFiles.ReadFile("scripts/" + name + ".js")
		if err != nil {
			panic(err) // the files are embedded, so only a misspelt name can fail
		}
		text = append(text, file...)
	}
	return string(text)
}

// contentPolicy returns a Content-Security-Policy that lets a page run only its own script, and load nothing from other
// origins but the video from client web.
func contentPolicy(frameAncestors []string) string {
	return fmt.Sprintf(
		"default-src 'none'; style-src %s; script-src %s %s; connect-src 'self' http://127.0.0.1:*; "+
			"media-src 'self' blob: http://127.0.0.1:*; "+
			"img-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors %s",
		daemon.Digest(style), daemon.Digest(scripts["library"]), daemon.Digest(scripts["video"]),
		strings.Join(append([]string{"'self'"}, frameAncestors...), " "))
}

var frameAncestor = regexp.MustCompile(`^(\*|(https?://)?(\*\.)?[a-z0-9.-]+(:(\d+|\*))?)$`)

// ParseFrameAncestors parses a comma-separated list of sites for the CSP directive frame-ancestors.
func ParseFrameAncestors(list string) (sites []string, err error) {
	for _, word := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' }) {
		site := strings.ToLower(strings.TrimSuffix(word, "/"))
		if !frameAncestor.MatchString(site) {
			return nil, fmt.Errorf("%q is not a site: write it like https://intranet.example.org, with no path", word)
		}
		sites = append(sites, site)
	}
	return sites, nil
}

func clock(seconds float64) string { return units.Clock(units.Seconds(math.Round(seconds))) }

// frame is the template data that the library page and the video page share.
type frame struct {
	Title string
	// Root is the URL of the site's root as seen from the page. It ends with a slash.
	Root  string
	Proxy string
	Trail []link // breadcrumb links to the parent folders
}

type link struct{ Name, URL string }

func (s *Site) frameFor(r *http.Request, title, folder string) frame {
	f := frame{Title: title, Proxy: s.config.Proxy}
	f.Root = "./" + strings.Repeat("../", strings.Count(r.URL.EscapedPath(), "/")-1)
	if prefix := daemon.ForwardedPrefix(r); prefix != "" {
		f.Root = (&url.URL{Path: prefix + "/"}).EscapedPath()
	}
	f.Trail = []link{{"Videos", f.Root + "watch"}}
	var above string
	for name := range strings.FieldsFuncSeq(folder, func(r rune) bool { return r == '/' }) {
		above = path.Join(above, name)
		f.Trail = append(f.Trail, link{name, f.folderURL(above)})
	}
	return f
}

func (f frame) folderURL(folder string) string {
	return f.Root + "watch?folder=" + url.QueryEscape(folder)
}

func (f frame) pictureURL(id, tag string) string {
	return f.Root + "v1/videos/" + escapeID(id) + "/picture?tag=" + url.QueryEscape(tag)
}

// escapeID escapes id for a URL path. It leaves slashes unescaped, because reverse proxies differ in how they treat
// %2F.
func escapeID(id string) string { return strings.ReplaceAll(url.PathEscape(id), "%2F", "/") }

func render[P libraryView | videoView](s *Site, w http.ResponseWriter, status int, name string, view P) error {
	var page bytes.Buffer
	if err := pages.ExecuteTemplate(&page, name, view); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", s.policy)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = page.WriteTo(w) // fails only if the caller has disconnected
	return nil
}
