package fake

import (
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"
)

var repository = os.DirFS("../..")

func (w *world) readDoc(name string) []byte {
	text, err := fs.ReadFile(repository, "docs/"+name)
	w.check(err)
	return text
}

// registeredRoutes returns the patterns that the daemons' source gives to their servers.
func (w *world) registeredRoutes() map[string]bool {
	patterns, pattern := make(map[string]bool), regexp.MustCompile(`Handle(?:For)?\([^"]*"([A-Z]+ /[^"]*)"`)
	for _, glob := range []string{"origin/*.go", "proxy/*.go", "internal/send/*.go", "internal/daemon/*.go", "internal/daemon/*/*.go"} {
		names, _ := fs.Glob(repository, glob)
		for _, name := range names {
			source, err := fs.ReadFile(repository, name)
			w.check(err)
			for _, match := range pattern.FindAllSubmatch(source, -1) {
				patterns[string(match[1])] = true
			}
		}
	}
	return patterns
}

func TestTheOpenAPIFileHasEveryRouteAndNoOther(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(2, 2)
		a := w.site("a")
		daemons := map[string]*daemon{"origin": w.origin, "proxy": a.daemon}
		var api struct {
			Paths map[string]map[string]struct{ Tags []string }
		}
		w.check(yaml.Unmarshal(w.readDoc("openapi.yaml"), &api))
		undocumented, mux := w.registeredRoutes(), http.NewServeMux()
		for pattern := range undocumented {
			mux.Handle(pattern, http.NotFoundHandler())
		}
		delete(undocumented, "GET /watch/{$}")  // another spelling of /watch
		delete(undocumented, "POST /v1/videos") // only refuses

		transport := &http.Transport{DialContext: a.host.Dial, DisableKeepAlives: true}
		for path, operations := range api.Paths {
			path = strings.NewReplacer("{id}", "v", "{version}", "0", "{n}", "0").Replace(path)
			for method, operation := range operations {
				method = strings.ToUpper(method)
				_, pattern := mux.Handler(httptest.NewRequest(method, path, nil))
				delete(undocumented, pattern)
				for role, d := range daemons {
					request, _ := http.NewRequest(method, d.url+path, nil)
					response, err := transport.RoundTrip(request)
					w.check(err)
					said, _ := io.ReadAll(io.LimitReader(response.Body, 200))
					response.Body.Close()
					isServed := !regexp.MustCompile(`no route|no such route|does not take|Temporary Redirect`).Match(said)
					if isServed != slices.Contains(operation.Tags, role) {
						w.Errorf("%s %s has the tags %v, and the %s answers %.100q", method, path, operation.Tags, role, said)
					}
				}
			}
		}
		if len(undocumented) > 0 || len(api.Paths) < 30 {
			w.Errorf("docs/openapi.yaml has %d paths, and lacks %v", len(api.Paths), slices.Sorted(maps.Keys(undocumented)))
		}
	})
}

func TestTheMetricsReferenceIsTrue(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("v", 30)
		w.config.Replan = 2 * time.Second
		w.startOrigin()
		a := w.site("a")
		viewer := a.watch("v", 0)
		time.Sleep(15 * time.Second)
		var served []string
		for role, d := range map[string]*daemon{"origin": w.origin, "proxy": a.daemon} {
			_, text := d.get("/metrics")
			for _, m := range regexp.MustCompile(`# TYPE patchcast_(\w+) (\w+)`).FindAllStringSubmatch(string(text), -1) {
				if !strings.HasPrefix(m[1], "go_") && !strings.HasPrefix(m[1], "process_") {
					served = append(served, role+" "+m[1]+" "+m[2])
				}
			}
		}
		w.smooth(viewer)

		var documented []string
		for section := range strings.SplitSeq(string(w.readDoc("metrics.md")), "\n## ") {
			title, _, _ := strings.Cut(section, "\n")
			for _, role := range map[string][]string{"Both daemons": {"origin", "proxy"}, "The origin": {"origin"}, "A proxy": {"proxy"}}[title] {
				for _, row := range regexp.MustCompile("(?m)^\\| `patchcast_(\\w+).*?` \\| (\\w+)").FindAllStringSubmatch(section, -1) {
					documented = append(documented, role+" "+row[1]+" "+strings.ToLower(row[2]))
				}
			}
		}
		for _, metric := range slices.Concat(served, documented) {
			if isServed, isDocumented := slices.Contains(served, metric), slices.Contains(documented, metric); isServed != isDocumented {
				w.Errorf("%s: served %v, documented %v", metric, isServed, isDocumented)
			}
		}
		if len(served) < 50 {
			w.Errorf("only %d metrics are served", len(served))
		}
	})
}
