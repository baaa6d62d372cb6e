package daemon

import (
	"context"
	"net/http"
	"sync"
	"time"

	"patchcast/internal/video"
)

// transfers tracks the running requests for videos, so that a withdrawal can end them.
type transfers struct {
	mu      sync.Mutex // guards running, and is held while one is cut off
	running map[*transfer]bool
}

type transfer struct {
	of     resource
	w      http.ResponseWriter
	cancel context.CancelFunc
}

// add returns the request to handle in place of r. The handler must call remove before it returns.
func (ts *transfers) add(w http.ResponseWriter, r *http.Request, of resource) (_ *http.Request, remove func()) {
	ctx, cancel := context.WithCancel(r.Context())
	t := &transfer{of: of, w: w, cancel: cancel}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.running[t] = true
	return r.WithContext(ctx), func() {
		ts.mu.Lock()
		defer ts.mu.Unlock()
		delete(ts.running, t)
		cancel()
	}
}

// EndWithdrawn ends the leases and the requests for what has been withdrawn from a catalog, which must be the one that
// the daemon offers now.
func (s *Server) EndWithdrawn(catalog *video.Catalog) {
	if len(catalog.Withdrawn()) == 0 {
		return
	}
	s.leases.ReleaseIf(func(g *Grant) bool { return catalog.HasWithdrawn(g.video) })
	s.transfers.mu.Lock()
	defer s.transfers.mu.Unlock()
	for t := range s.transfers.running {
		_, isOffered := catalog.Version(t.of.version)
		if t.of.version != "" && !isOffered || catalog.Withdrawn().Has(t.of.id) {
			t.cancel()
			// The handler may be blocked on a caller that has stopped reading. Every real connection supports
			// deadlines.
			_ = http.NewResponseController(t.w).SetWriteDeadline(time.Now())
		}
	}
}
