// Package origins routes a proxy's requests to its primary origin or, while the primary is down, to a standby.
//
// The origins are in priority order. Every proxy uses the first origin that is steadily healthy, so all sites converge
// on the same one without coordination (failover.go, health.go). Requests name a video by its version, which is a hash
// of its content. So every origin that has the version returns the same bytes, and a request that is cut off at one
// origin can be finished at the next (requests.go). A video that the standby lacks is still requested from the primary,
// and each id keeps the primary's version (catalog.go). A live event exists only at the origin to which it is
// published, so every site takes it from there, whichever origin is in use (events.go). The proxy also carries
// the operator's orders from each origin to the others (orders.go).
package origins

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

// MaxOrigins is the maximum number of origins that a proxy may have, the primary included.
const MaxOrigins = 16

// Config configures Origins. Every field is required.
type Config struct {
	Daemons []*upstream.Daemon // the primary origin, and then the standbys
	// MulticastReceived returns the total bytes of multicast received from all origins.
	MulticastReceived func() int64
	// Viewers returns the number of viewers at the site.
	Viewers func() int
	// Watched returns the versions on which those viewers hold leases.
	Watched func() []video.Version
	// Withdraw is told the withdrawn ids, whenever the operator's orders have changed. It must not block.
	Withdraw func(video.Withdrawn)
	Log      *slog.Logger
}

// Origins is a proxy's primary origin and its standbys, of which one is in use. It is safe for concurrent use.
type Origins struct {
	config Config
	all    []*origin

	// mu guards the fields below, and every field of each origin except daemon.
	mu            sync.Mutex
	inUse         *origin
	switched      chan struct{}               // closed and replaced whenever inUse changes
	lastRequested map[video.Version]time.Time // when each version was last requested from the standby in use
	orders        wire.Orders                 // all that any origin has told
	revision      int                         // counts the changes of orders
}

type origin struct {
	daemon *upstream.Daemon

	// library is the origin's catalog while it is in use. It is nil until it has been fetched after a switch.
	library *video.Catalog
	// failbackCatalog is the catalog of a steady origin that the site may fail back to. It is nil until fetched.
	failbackCatalog   *video.Catalog
	failbackCatalogAt time.Time
	events            []event
	videos            *int      // the number of videos that the origin last reported; nil if unknown
	checked           time.Time // when the last check began
	steadySince       time.Time // when the current run of successful checks began; zero if the last check failed
	problem           error     // why the last check failed; nil if it succeeded
	ordersTag         string    // as the origin last gave it
	declined          time.Time // when it last failed to take the orders; zero if it has them all
	exchanged         exchanged
}

func (s *origin) isDown() bool { return s.problem != nil && !errors.Is(s.problem, errEmpty) }

// New returns an Origins that uses the primary. It does not fail over until Run is called.
func New(config Config) (*Origins, error) {
	o := &Origins{config: config, switched: make(chan struct{}), lastRequested: make(map[video.Version]time.Time)}
	if len(config.Daemons) > MaxOrigins {
		return nil, fmt.Errorf("a proxy may have %d standbys", MaxOrigins-1)
	}
	for _, d := range config.Daemons {
		if slices.ContainsFunc(o.all, func(other *origin) bool { return other.daemon.URL() == d.URL() }) {
			return nil, fmt.Errorf("%s is named twice", d.URL())
		}
		o.all = append(o.all, &origin{daemon: d})
	}
	o.inUse = o.all[0]
	return o, nil
}

// Close closes idle connections.
func (o *Origins) Close() {
	for _, d := range o.config.Daemons {
		d.Close()
	}
}

// SetCredentials replaces the token that is sent to all origins, and the TLS configuration that verifies them.
func (o *Origins) SetCredentials(token string, trust *tls.Config) {
	for _, d := range o.config.Daemons {
		d.SetCredentials(token, trust)
	}
}

// Selection identifies the origin in use, from one switch of origin to the next. Two Selections are equal only if no
// switch has happened between them.
type Selection struct {
	Daemon    *upstream.Daemon
	IsStandby bool
	Ended     <-chan struct{} // closed when the site switches to another origin
}

// Selection returns the current selection.
func (o *Origins) Selection() Selection {
	o.mu.Lock()
	defer o.mu.Unlock()
	return Selection{Daemon: o.inUse.daemon, IsStandby: o.inUse != o.all[0], Ended: o.switched}
}

// SetLibrary records the catalog and the live events of the origin in use. It does nothing if selection has ended.
func (o *Origins) SetLibrary(selection Selection, library *video.Catalog, events []video.Manifest) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if selection.Ended == o.switched {
		o.inUse.library, o.inUse.videos = library, new(len(library.Stored()))
		o.inUse.setEvents(events)
	}
}

// Of returns the origin from which to request video m.
func (o *Origins) Of(m video.Manifest) *upstream.Daemon {
	o.mu.Lock()
	defer o.mu.Unlock()
	if m.Live {
		return o.withEvent(m.Version).daemon
	}
	// Until a standby's catalog has been fetched, assume that it has the video. Fetching the catalog can take longer
	// than the viewers' buffers last.
	isMissing := o.inUse.library != nil && !has(o.inUse.library, m.Version)
	if o.inUse == o.all[0] || isMissing {
		return o.all[0].daemon
	}
	o.lastRequested[m.Version] = time.Now()
	return o.inUse.daemon
}

// Status returns the state of each origin in priority order, or nil if there is no standby.
func (o *Origins) Status() (list []wire.OriginUse) {
	if len(o.all) == 1 {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.all {
		use := wire.OriginUse{URL: s.daemon.URL(), InUse: s == o.inUse, Problem: s.daemon.TokenProblem()}
		if s.problem != nil {
			use.Problem = s.problem.Error()
		}
		list = append(list, use)
	}
	return list
}
