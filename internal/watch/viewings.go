package watch

import (
	"cmp"
	"context"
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

func viewerOf(r *http.Request) viewer {
	const maxNameLength = 64
	if name := r.URL.Query().Get(viewerQuery); name != "" && len(name) <= maxNameLength {
		return viewer{who: name, id: idOf(r), named: true}
	}
	return viewer{who: daemon.Caller(r) + " " + r.UserAgent(), id: idOf(r)}
}

// viewings tracks the open viewings.
type viewings struct {
	library Library
	open    context.Context // ends at close
	stop    context.CancelFunc

	// mu guards the fields below, and the mutable fields of each viewing.
	mu         sync.Mutex
	byViewer   map[viewer][]*viewing
	lastPlayer map[viewer]*plainPlayer
	closed     bool
	closing    sync.WaitGroup
}

type viewing struct {
	Viewing
	viewer  viewer
	version video.Version
	start   Start

	requests int
	player   *plainPlayer  // nil if the viewer has a page
	played   time.Duration // counted only for a plain player
	lastUsed time.Time     // when a request last began or ended
	reported time.Time     // when its page last said that it is in use
	expiry   *time.Timer   // ends the viewing if it is idle when the timer fires
	// conversion is the one that the last request left, or nil. A request that continues it takes it away meanwhile.
	conversion *conversion
}

func newViewings(library Library) *viewings {
	vs := &viewings{
		library: library, byViewer: make(map[viewer][]*viewing),
		lastPlayer: make(map[viewer]*plainPlayer),
	}
	vs.open, vs.stop = context.WithCancel(context.Background())
	return vs
}

// acquire returns the viewing that r belongs to, opening a new one if needed. The caller must release it.
func (vs *viewings) acquire(r *http.Request, m video.Manifest, start Start) (*viewing, error) {
	who := viewerOf(r)
	if v := vs.resume(who, m, start.Offset); v != nil {
		return v, nil
	}
	vs.mu.Lock()
	start.IsFirst = len(vs.byViewer[who]) == 0
	vs.mu.Unlock()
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
	if !who.named {
		v.player = vs.playerOf(v, m)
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

// resumeConversion returns the conversion of r's viewer that has come to next, and its viewing, or else nil. The caller
// must return them with releaseWith.
func (vs *viewings) resumeConversion(r *http.Request, m video.Manifest, next cursor) (*viewing, *conversion) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	for _, v := range vs.byViewer[viewerOf(r)] {
		if c := v.conversion; c != nil && c.next == next && v.version == m.Version && v.Continues(c.read) &&
			c.read >= m.FromOffset {
			v.conversion = nil
			v.requests++
			return v, c
		}
	}
	return nil, nil
}

func (vs *viewings) release(v *viewing) { vs.releaseWith(v, nil) }

// releaseWith is release for a request that leaves a conversion for the next.
func (vs *viewings) releaseWith(v *viewing, c *conversion) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	v.requests--
	v.lastUsed = time.Now()
	v.conversion = cmp.Or(c, v.conversion)
	vs.expireAfter(v, max(idleTimeout+v.start.Lead, time.Until(v.reported.Add(pageIdleTimeout))))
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

// applyReport passes a page's report to all of who's viewings. wanted is how much of the video the page needs now. It
// keeps the viewing that is active or was used last, and ends the other idle viewings. If the page is gone, it ends
// every idle viewing. It returns the notice of the viewing that it has kept.
func (vs *viewings) applyReport(who viewer, state report, wanted units.Bytes) (notice string) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	all := slices.Clone(vs.byViewer[who])
	slices.SortFunc(all, func(a, b *viewing) int {
		return cmp.Or(cmp.Compare(min(b.requests, 1), min(a.requests, 1)), b.lastUsed.Compare(a.lastUsed))
	})
	for i, v := range all {
		v.reported = time.Time{}
		if i == 0 && !state.Gone {
			v.reported = time.Now()
		}
		if v.requests == 0 {
			vs.expireAfter(v, time.Until(v.reported.Add(pageIdleTimeout)))
		}
		v.SetSpeed(state.Speed)
		if wanted > 0 {
			v.Want(wanted)
		}
		notice = cmp.Or(notice, v.Notice())
	}
	return notice
}

func (vs *viewings) close() {
	vs.stop()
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
