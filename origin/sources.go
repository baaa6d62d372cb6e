package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/origin/internal/library"
	"patchcast/origin/internal/live"
)

// sources combines all of an origin's videos: the library and, with --record, the recordings and the live events. It
// implements daemon.Videos by passing each call to the source that has the video.
type sources struct {
	library    *library.Library
	recordings *library.Library // nil without --record, as is recorder
	recorder   *live.Recorder

	stored  atomic.Pointer[video.Catalog]
	offered atomic.Pointer[video.Catalog] // stored, less what is withdrawn

	mu       sync.Mutex // serialises updates of the catalogs, and guards onChange
	onChange func()     // nil until the folders have been indexed
}

// openSources opens the sources. The catalog stays empty until run has indexed the folders.
func openSources(config Config, air func(video.Version, span.Span[video.Block], units.Rate)) (*sources, error) {
	channels, err := config.channels()
	if err != nil {
		return nil, wire.BadSetting(err)
	}
	videos, err := library.Open(library.Config{
		Dir:          config.Videos,
		State:        config.State,
		FallbackRate: units.Rate(config.FallbackBitsPerSecond),
		Exclude:      config.Exclude,
		Log:          config.Log,
	})
	if err != nil {
		return nil, err
	}
	s := &sources{library: videos}
	s.stored.Store(video.NewCatalog(nil))
	s.offered.Store(s.stored.Load())
	if config.Record == "" {
		return s, nil
	}
	if err := s.openRecordings(config, channels, air); err != nil {
		s.close()
		return nil, fmt.Errorf("--record: %w", err)
	}
	return s, nil
}

func (s *sources) openRecordings(
	config Config, channels map[string]time.Duration, air func(video.Version, span.Span[video.Block], units.Rate),
) (err error) {
	if disk.Within(config.Record, config.Videos) || disk.Within(config.Videos, config.Record) {
		return wire.BadSetting(
			errors.New("the library is never written to: choose a folder that is neither in it nor around it"))
	}
	index := filepath.Join(s.library.StateDir(), "recordings")
	if disk.Within(config.Record, index) {
		return wire.BadSetting(fmt.Errorf("%s holds the index of the recordings: choose another folder", index))
	}
	s.recorder, err = live.Open(live.Config{
		Dir: config.Record, Channels: channels, IsTaken: s.isTaken, IsIndexed: s.isIndexed, Air: air, Log: config.Log,
	})
	if err != nil {
		return err
	}
	s.recordings, err = library.Open(library.Config{
		Dir:        config.Record,
		State:      index,
		Recordings: true,
		Private:    []string{s.library.StateDir()},
		Log:        config.Log,
	})
	return err
}

func (s *sources) close() {
	if s.recorder != nil {
		s.recorder.Close()
	}
	for _, l := range s.libraries() {
		l.Close()
	}
}

func (s *sources) libraries() []*library.Library {
	if s.recordings == nil {
		return []*library.Library{s.library}
	}
	return []*library.Library{s.library, s.recordings}
}

// run indexes the folders and calls onChange. It then calls onChange after each change to them, until ctx ends.
func (s *sources) run(ctx context.Context, onChange func()) error {
	tasks, ctx := errgroup.WithContext(ctx)
	indexed := make(map[*library.Library]bool)
	for _, l := range s.libraries() {
		tasks.Go(func() error {
			return l.Watch(ctx, func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				indexed[l] = true
				if len(indexed) == len(s.libraries()) {
					s.stored.Store(s.merged())
					s.onChange = onChange
					s.offer(s.offered.Load().Withdrawn())
				}
			})
		})
	}
	return tasks.Wait()
}

// withdraw replaces the ids that are not offered.
func (s *sources) withdraw(ids video.Withdrawn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !maps.Equal(ids, s.offered.Load().Withdrawn()) {
		s.offer(ids)
	}
}

// The caller of offer must hold mu.
func (s *sources) offer(withdrawn video.Withdrawn) {
	s.offered.Store(s.stored.Load().Without(withdrawn))
	if s.onChange != nil {
		s.onChange()
	}
}

// merged returns one catalog of the library and the recordings. If two videos have the same id, a present video wins
// over an absent one, and then the library's wins over a recording. The other gets "@" and its version appended.
func (s *sources) merged() *video.Catalog {
	own := s.library.Catalog()
	if s.recordings == nil {
		return own
	}
	videos := slices.Concat(own.All(), s.recordings.Catalog().All())
	order := func(m video.Manifest) int { return map[bool]int{true: 1}[m.Absent] }
	slices.SortStableFunc(videos, func(a, b video.Manifest) int { return cmp.Compare(order(a), order(b)) })
	taken := make(map[string]bool)
	for i, m := range videos {
		if taken[m.ID] {
			videos[i].ID += "@" + string(m.Version)
		}
		taken[m.ID] = true
	}
	return video.NewCatalog(videos)
}

// isTaken reports whether a video that cannot be a recording has an id.
func (s *sources) isTaken(id string) bool {
	m, ok := s.stored.Load().StoredVideo(id)
	return ok && (s.library.Catalog().Has(id) || m.MediaType != video.MPEGTS)
}

// isIndexed reports whether there is no need to wait for a recording to be offered.
func (s *sources) isIndexed(id string, size units.Bytes) bool {
	offered := s.offered.Load()
	isWithdrawn := offered.Withdrawn().Has(id) && hasVideo(s.stored.Load(), id, size)
	return hasVideo(offered, id, size) || isWithdrawn || s.isTaken(id)
}

func hasVideo(stored *video.Catalog, id string, size units.Bytes) bool {
	m, ok := stored.StoredVideo(id)
	return ok && m.Size == size
}

// Catalog implements daemon.Videos.
func (s *sources) Catalog() *video.Catalog { return s.withEvents(&s.offered) }

// everything is Catalog with what is withdrawn.
func (s *sources) everything() *video.Catalog { return s.withEvents(&s.stored) }

func (s *sources) withEvents(catalog *atomic.Pointer[video.Catalog]) *video.Catalog {
	if s.recorder == nil {
		return catalog.Load()
	}
	events := s.recorder.Manifests() // read first: an event gives up its id only after the stored catalog has it
	stored := catalog.Load()
	for i, event := range events {
		// The id refers to a stored video as soon as that is the event's own recording, or is in the library.
		isStored := hasVideo(stored, event.ID, event.Recorded) || s.library.Catalog().Has(event.ID)
		events[i].Absent = event.Absent || event.IsUnderWay() && isStored
	}
	return stored.WithEvents(events)
}

// source is a provider of videos: a library.Library or the live.Recorder.
type source interface {
	Hashes(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, error)
	Start(ctx context.Context, m video.Manifest, at time.Duration) (units.Bytes, error)
	Segments(ctx context.Context, m video.Manifest) (video.Segments, error)
	Subtitles(ctx context.Context, m video.Manifest) ([]subtitle.Track, error)
	Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error
	FetchChecked(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error
	OpenForStream(m video.Manifest) library.Stream
}

func (s *sources) of(m video.Manifest) source {
	if m.Live {
		return s.recorder
	}
	if own, ok := s.library.Catalog().Version(m.Version); ok && !own.Absent || s.recordings == nil {
		return s.library
	}
	if _, ok := s.recordings.Catalog().Version(m.Version); ok {
		return s.recordings
	}
	return s.library
}

func (s *sources) Hashes(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, error) {
	return s.of(m).Hashes(ctx, m, p)
}

func (s *sources) Start(ctx context.Context, m video.Manifest, at time.Duration) (units.Bytes, error) {
	return s.of(m).Start(ctx, m, at)
}

// libraryOf returns the library that has the stored video m.
func (s *sources) libraryOf(m video.Manifest) *library.Library {
	if from, isStored := s.of(m).(*library.Library); isStored {
		return from
	}
	return s.library
}

func (s *sources) Curve(_ context.Context, m video.Manifest) (video.Curve, error) {
	return s.libraryOf(m).Curve(m)
}

func (s *sources) Picture(ctx context.Context, m video.Manifest) ([]byte, error) {
	return s.libraryOf(m).Picture(ctx, m)
}

func (s *sources) Segments(ctx context.Context, m video.Manifest) (video.Segments, error) {
	from := s.of(m)
	segments, err := from.Segments(ctx, m)
	segments.Event = from != source(s.library)
	return segments, err
}

func (s *sources) Subtitles(ctx context.Context, m video.Manifest) ([]subtitle.Track, error) {
	return s.of(m).Subtitles(ctx, m)
}

func (s *sources) Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	return s.of(m).Fetch(ctx, w, m, ranges...)
}

func (s *sources) FetchChecked(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	return s.of(m).FetchChecked(ctx, w, m, ranges...)
}

func (s *sources) Edge(_ context.Context, m video.Manifest) *video.Edge { return s.recorder.Edge(m) }

func (s *sources) openForStream(m video.Manifest) library.Stream { return s.of(m).OpenForStream(m) }
