package watch

import (
	"cmp"
	"errors"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// A player makes many requests for one viewing, and does not say which belong together. The watch page sends a viewer
// name with each request. Other players are identified by address and User-Agent and, if those are equal, by the offset
// at which they read.

const (
	// idleTimeout, plus the viewing's lead, is how long a viewing stays open after its last request.
	idleTimeout = 5 * time.Second
	// pageIdleTimeout is how long a viewing stays open after a report from its watch page. A page reports every few
	// seconds, but in a hidden tab the browser may throttle that to once a minute.
	pageIdleTimeout = 75 * time.Second
	// maxIdle is the maximum number of idle viewings per viewer. A player that searches a file for a time opens about a
	// dozen.
	maxIdle = 16
)

// viewer identifies who is watching which video. Players that cannot be distinguished count as one viewer.
type viewer struct {
	who   string
	id    string
	named bool
}

func viewerOf(r *http.Request, m video.Manifest) viewer {
	const maxNameLength = 64
	if name := r.URL.Query().Get(viewerQuery); name != "" && len(name) <= maxNameLength {
		return viewer{who: name, id: m.ID, named: true}
	}
	return viewer{who: daemon.Caller(r) + " " + r.UserAgent(), id: m.ID}
}

// viewings tracks the open viewings.
type viewings struct {
	library Library

	// mu guards the fields below, and the mutable fields of each viewing.
	mu       sync.Mutex
	byViewer map[viewer][]*viewing
	closed   bool
	closing  sync.WaitGroup
}

type viewing struct {
	Viewing
	viewer  viewer
	version video.Version
	start   Start

	requests int
	lastUsed time.Time   // when a request last began or ended
	expiry   *time.Timer // ends the viewing if it is idle when the timer fires
}

func newViewings(library Library) *viewings {
	return &viewings{library: library, byViewer: make(map[viewer][]*viewing)}
}

// acquire returns the viewing that r belongs to, opening a new one if needed. The caller must release it.
func (vs *viewings) acquire(r *http.Request, m video.Manifest, start Start) (*viewing, error) {
	who := viewerOf(r, m)
	if v := vs.resume(who, m, start.Offset); v != nil {
		return v, nil
	}
	opened, err := vs.library.Open(r, m, start)
	if err != nil {
		return nil, err
	}
	v := &viewing{Viewing: opened, viewer: who, version: m.Version, start: start, requests: 1, lastUsed: time.Now()}

	vs.mu.Lock()
	defer vs.mu.Unlock()
	if vs.closed {
		return nil, errors.Join(net.ErrClosed, opened.Close())
	}
	idle := slices.DeleteFunc(slices.Clone(vs.byViewer[who]), func(v *viewing) bool { return v.requests > 0 })
	if len(idle) >= maxIdle {
		vs.end(idle[0])
	}
	vs.byViewer[who] = append(vs.byViewer[who], v)
	return v, nil
}

func (vs *viewings) resume(who viewer, m video.Manifest, from units.Bytes) *viewing {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	for _, v := range slices.Backward(vs.byViewer[who]) {
		isAnothersStart := !who.named && from == 0 && v.requests > 0
		if v.version == m.Version && !isAnothersStart && v.Continues(from) {
			v.requests++
			v.lastUsed = time.Now()
			return v
		}
	}
	return nil
}

func (vs *viewings) release(v *viewing) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	v.requests--
	v.lastUsed = time.Now()
	vs.expireAfter(v, idleTimeout+v.start.Lead)
}

// expireAfter ends v after d, unless v has a request in progress at that time. It replaces any earlier expiry. The
// caller must hold mu.
func (vs *viewings) expireAfter(v *viewing, d time.Duration) {
	if v.expiry != nil {
		v.expiry.Stop()
	}
	if vs.closed {
		return
	}
	v.expiry = time.AfterFunc(d, func() {
		vs.mu.Lock()
		defer vs.mu.Unlock()
		if v.requests == 0 {
			vs.end(v)
		}
	})
}

// end removes v and closes it in the background. The caller must hold mu.
func (vs *viewings) end(v *viewing) {
	i := slices.Index(vs.byViewer[v.viewer], v)
	if i < 0 {
		return
	}
	vs.byViewer[v.viewer] = slices.Delete(vs.byViewer[v.viewer], i, i+1)
	if len(vs.byViewer[v.viewer]) == 0 {
		delete(vs.byViewer, v.viewer)
	}
	if v.expiry != nil {
		v.expiry.Stop()
	}
	vs.closing.Go(func() { v.Close() })
}

// report is the player state that a watch page posts.
type report struct {
	Speed float64 `json:"speed"`
	Gone  bool    `json:"gone"`
}

// applyReport sets the reported speed on all of who's viewings. It keeps the viewing that is active or was used last,
// and ends the other idle viewings. If the page is gone, it ends every idle viewing. It returns the notice of the
// viewing that it has kept.
func (vs *viewings) applyReport(who viewer, state report) (notice string) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	all := slices.Clone(vs.byViewer[who])
	slices.SortFunc(all, func(a, b *viewing) int {
		return cmp.Or(cmp.Compare(min(b.requests, 1), min(a.requests, 1)), b.lastUsed.Compare(a.lastUsed))
	})
	for i, v := range all {
		switch {
		case state.Gone || i > 0 && v.requests == 0:
			vs.expireAfter(v, 0)
		case v.requests == 0:
			vs.expireAfter(v, pageIdleTimeout)
		}
		v.SetSpeed(state.Speed)
		notice = cmp.Or(notice, v.Notice())
	}
	return notice
}

func (vs *viewings) close() {
	vs.mu.Lock()
	vs.closed = true
	for _, all := range vs.byViewer {
		for _, v := range slices.Clone(all) {
			vs.end(v)
		}
	}
	vs.mu.Unlock()
	vs.closing.Wait()
}

// pace handles a watch page's report, and replies with the video's current length, and why it waits if it does.
func (s *Site) pace(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	type reply struct {
		Seconds float64 `json:"seconds"`
		Live    bool    `json:"live"`
		Notice  string  `json:"notice,omitempty"`
	}
	return daemon.Exchange(1024, func(r *http.Request, state report) (reply, error) {
		answer := reply{Seconds: m.Seconds, Live: m.Live}
		if who := viewerOf(r, m); who.named {
			answer.Notice = s.viewings.applyReport(who, state)
		}
		return answer, nil
	})(w, r)
}
