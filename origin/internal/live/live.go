// Package live records the events that encoders publish, and multicasts them as they grow.
//
// An event is an append-only file (event.go). Its publishers (publisher.go) come over HTTP (publish.go), over UDP
// (udp.go), or from package ingest. One of them is on air, and the others stand by. The event's blocks are aired:
// paced, multicast and then announced (air.go). When the event ends, the file is moved among the recordings (store.go),
// and becomes an ordinary video (ended.go). A channel never ends, and forgets its beginning instead (channel.go).
package live

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// The limits on live events. docs/live.md lists them.
const (
	MaxEvents = 32
	MaxRate   = units.Rate(100e6)
	MaxLength = 24 * time.Hour
	// MaxPublishers limits the publishers of one event, standbys included.
	MaxPublishers = 4
	// ReconnectTimeout is how long an event waits for a frame before it ends, and a publisher may be silent.
	ReconnectTimeout = time.Minute
	// takeoverAfter is how long a publisher must have been silent before another may replace it.
	takeoverAfter = 3 * time.Second
)

// Config configures a Recorder. Every field is required.
type Config struct {
	Dir string
	// Channels has the id of each channel, and how much it keeps.
	Channels map[string]time.Duration
	// IsTaken reports whether a video that is no recording has the given id.
	IsTaken func(id string) bool
	// IsIndexed reports whether the recording with an id and a size is on offer as a video.
	IsIndexed func(id string, size units.Bytes) bool
	// Air multicasts an event's new blocks at the given rate, if any site is listening.
	Air func(v video.Version, blocks span.Span[video.Block], rate units.Rate)
	Log *slog.Logger
}

// Recorder records and serves the live events. It is safe for concurrent use.
type Recorder struct {
	config  Config
	store   *store
	running context.Context
	stop    context.CancelFunc
	tasks   sync.WaitGroup

	mu      sync.Mutex // guards the fields below; lock it before an Event's mu
	events  []*Event   // oldest first
	awaited []string   // the ids of the UDP inputs and the channels
	// creating holds the ids whose files are being created. Each channel is closed when the creation succeeds or fails.
	creating map[string]chan struct{}
}

// Open locks the folder, and restores the events that were in progress, or that viewers may still have been watching,
// when the folder was last used.
func Open(config Config) (*Recorder, error) {
	store, err := openStore(config.Dir, config.Log)
	if err != nil {
		return nil, err
	}
	s := &Recorder{config: config, store: store, creating: make(map[string]chan struct{})}
	s.running, s.stop = context.WithCancel(context.Background())
	s.awaited = slices.Sorted(maps.Keys(config.Channels))
	for _, meta := range slices.Concat(store.loadEvents(), store.loadChannels(config.Channels)) {
		e, err := resumeEvent(store, meta, config.Channels[meta.ID])
		if err != nil {
			config.Log.Error("cannot take up an event, whose recording stays as it is", "event", meta.ID, "error", err)
			continue
		}
		if !meta.hasEnded() && !e.isChannel() {
			config.Log.Info("an event was under way, and waits for its publisher",
				"event", meta.ID, "for", ReconnectTimeout)
		}
		if meta.hasEnded() {
			e.releaseID() // its recording has the id, or a later event does
		}
		s.mu.Lock()
		s.add(e)
		s.mu.Unlock()
	}
	s.tasks.Go(s.forgetEnded)
	return s, nil
}

// Close stops the Recorder. Events in progress stay on disk, and the next Open resumes them.
func (s *Recorder) Close() {
	s.stop()
	s.tasks.Wait()
	for _, e := range slices.Clone(s.events) {
		s.remove(e)
	}
	s.store.close()
}

// add registers e and starts airing it. The caller must hold mu.
func (s *Recorder) add(e *Event) {
	s.events = append(s.events, e)
	s.tasks.Go(func() {
		if !s.air(e) || !s.retain(e) {
			s.remove(e)
		}
	})
}

func (s *Recorder) remove(e *Event) {
	s.mu.Lock()
	s.events = slices.DeleteFunc(s.events, func(other *Event) bool { return other == e })
	s.mu.Unlock()
	e.close()
}

// withID returns the event that has an id, or nil. The caller must hold mu.
func (s *Recorder) withID(id string) *Event {
	if i := slices.IndexFunc(s.events, func(e *Event) bool { return e.id == id && e.hasID() }); i >= 0 {
		return s.events[i]
	}
	return nil
}

// Check returns the error with which a source would be refused now, so that it can be told before it sends.
func (s *Recorder) Check(src Source) error {
	if err := CheckID(src.ID); err != nil {
		return wire.Errorf(http.StatusBadRequest, "%v", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.withID(src.ID); e != nil && !e.hasEnded() {
		return e.check(s.complete(src))
	}
	return s.checkNew(src.ID)
}

// complete returns src with what follows from its id.
func (s *Recorder) complete(src Source) Source {
	if s.config.Channels[src.ID] > 0 {
		src.Holds, src.needsFreshID = true, false
	}
	return src
}

// checkNew returns why no event can begin with an id. The caller must hold mu.
func (s *Recorder) checkNew(id string) error {
	running := len(s.creating)
	for _, e := range s.events {
		if !e.hasEnded() {
			running++
		}
	}
	switch {
	case s.running.Err() != nil:
		return wire.Errorf(http.StatusServiceUnavailable, "the origin is stopping")
	case s.config.IsTaken(id):
		return errTaken(id)
	case running >= MaxEvents:
		return wire.Fullf("the origin is full, at %d events", MaxEvents)
	}
	return nil
}

// attach adds a publisher to the event with its id, and begins an event if none is under way.
func (s *Recorder) attach(by *publisher) (*Event, error) {
	if err := CheckID(by.ID); err != nil {
		return nil, wire.Errorf(http.StatusBadRequest, "%v", err)
	}
	e, err := s.attachOrReserve(by)
	if e != nil || err != nil {
		return e, err
	}

	// Creating an event syncs a file. Do that without holding mu, which every request for the catalog needs.
	e, err = s.create(by)
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.creating[by.ID])
	delete(s.creating, by.ID)
	if err == nil {
		s.add(e)
	}
	return e, err
}

// attachOrReserve adds a publisher to the event that is under way with its id. If there is none, it reserves the id in
// s.creating and returns nil. The caller must then remove the reservation.
func (s *Recorder) attachOrReserve(by *publisher) (*Event, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.creating[by.ID] != nil {
		created := s.creating[by.ID]
		s.mu.Unlock()
		<-created
		s.mu.Lock()
	}
	if e := s.withID(by.ID); e != nil {
		if err := e.attach(by); !errors.Is(err, errEnded) {
			return e, err
		}
	}
	if err := s.checkNew(by.ID); err != nil {
		return nil, err
	}
	s.creating[by.ID] = make(chan struct{})
	return nil, nil
}

func (s *Recorder) create(by *publisher) (*Event, error) {
	id, keeps := by.ID, s.config.Channels[by.ID]
	s.mu.Lock()
	earlier := s.withID(id)
	s.mu.Unlock()
	if by.needsFreshID && (earlier != nil || s.store.has(id)) {
		return nil, errTaken(id)
	}
	if err := earlier.giveUpID(); err != nil {
		return nil, err
	}
	e, err := newEvent(s.store, id, keeps)
	if err != nil {
		s.config.Log.Error("cannot record an event", "event", id, "error", err)
		return nil, cannotRecord(err)
	}
	s.config.Log.Info("an event begins", "event", id, "publisher", by.Address)
	return e, e.attach(by)
}

type takenError struct{ error }

func (t takenError) Unwrap() error { return t.error }

func errTaken(id string) error {
	return takenError{wire.Errorf(http.StatusConflict, "the library has a video %q already: choose another id", id)}
}

func cannotRecord(err error) error {
	return wire.Errorf(http.StatusInsufficientStorage,
		"the origin cannot record (%v): what it has recorded so far stays", cmp.Or(errors.Unwrap(err), err))
}

// Find returns the event with version v, or nil if there is none.
func (s *Recorder) Find(v video.Version) *Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.IndexFunc(s.events, func(e *Event) bool { return e.meta.Version == v }); i >= 0 {
		return s.events[i]
	}
	return nil
}

// Manifests returns the current manifest of each event, and a placeholder for each awaited id that has none.
func (s *Recorder) Manifests() (manifests []video.Manifest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.events {
		m := e.Manifest()
		if full, label := video.SplitRendition(m.ID); label != "" {
			m.Stalled = s.withID(full).hasOutrun(e)
		}
		manifests = append(manifests, m)
	}
	for _, id := range s.awaited {
		if !slices.ContainsFunc(manifests, func(m video.Manifest) bool { return m.ID == id }) {
			manifests = append(manifests, awaitedManifest(id, video.VersionOf(0, []byte(id))))
		}
	}
	return manifests
}

// Status describes the events that have not yet become stored videos.
func (s *Recorder) Status() []wire.Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := []wire.Event{}
	for _, e := range s.events {
		if e.hasID() {
			list = append(list, e.status())
		}
	}
	return list
}
