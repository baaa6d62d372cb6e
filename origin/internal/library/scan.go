package library

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/origin/internal/media"
)

const (
	// settleTime is how long a file must stay unchanged before it is assumed to be complete.
	settleTime = 2 * time.Second
	// The poll interval is pollFactor times the duration of the last poll, between minPoll and maxPoll, so that polling
	// a large library takes about 1/pollFactor of a core.
	minPoll, maxPoll = 500 * time.Millisecond, 5 * time.Second
	pollFactor       = 200
	// startTimeout is how long startup waits for known videos to be indexed again after their files have changed.
	startTimeout = 5 * time.Second
)

// scanner keeps the library's snapshot in sync with the folder. Only one goroutine may call its methods.
type scanner struct {
	library *Library
	index   *index
	tree    *tree
	log     *slog.Logger

	files    map[string]*trackedFile // by path
	waiting  map[string]*trackedFile // the files that are due and not yet being indexed
	sidecars map[string]fileState    // the files of subtitles, and the images
	retired  []retiredVersion
	warnings onceLog
	changed  bool // the next snapshot would differ from the last

	queue   []*trackedFile // the files that had settled at the last poll, most urgent first
	running int            // the number of files being indexed
	jobs    sync.WaitGroup
	results chan result
}

type result struct {
	file *trackedFile
	ctx  context.Context // the job's context, which is cancelled if the file changes
	indexed
	err error
}

// Watch indexes the folder and calls onChange. It then polls the folder until ctx ends, and calls onChange whenever the
// catalog changes.
func (l *Library) Watch(ctx context.Context, onChange func()) error {
	s := &scanner{
		library:  l,
		index:    l.index,
		tree:     newTree(l.dir, l.exclude, l.private),
		log:      l.log,
		files:    make(map[string]*trackedFile),
		waiting:  make(map[string]*trackedFile),
		sidecars: make(map[string]fileState),
		warnings: onceLog{log: l.log},
		results:  make(chan result),
	}
	ctx, cancel := context.WithCancel(ctx)
	defer s.jobs.Wait()
	defer cancel()
	if err := s.start(ctx); err != nil {
		return err
	}
	s.publish()
	onChange()

	pollTimer := time.NewTimer(minPoll)
	maintenance := time.NewTicker(time.Minute)
	defer maintenance.Stop()
	var published time.Time
	for {
		s.startJobs(ctx)
		// Rate-limit snapshots while files are being indexed: a snapshot after each file would take longer than the
		// indexing.
		if s.changed && (s.running == 0 || time.Since(published) >= minPoll) {
			published = time.Now()
			if s.publish() {
				onChange()
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case r := <-s.results:
			s.handleResult(r)
		case d := <-l.rechecks:
			s.handleRecheck(d)
		case <-maintenance.C:
			s.expire()
			s.changed = s.index.store.retry() || s.changed
		case <-pollTimer.C:
			began := time.Now()
			s.poll()
			s.rebuildQueue()
			pollTimer.Reset(max(minPoll, min(pollFactor*time.Since(began), maxPoll)))
		}
	}
}

// start indexes the new and changed files at startup. It waits for a recently written file to settle, but only once, so
// a file that keeps changing does not delay startup.
func (s *scanner) start(ctx context.Context) error {
	if _, err := os.ReadDir(s.library.dir); err != nil {
		return fmt.Errorf("--videos: %w", err)
	}
	s.loadIndex()
	s.poll()
	var unsettled time.Duration
	for _, f := range s.waiting {
		if age := time.Since(time.Unix(0, f.seen.Modified)); age.Abs() < settleTime && f.isNewOrModified() {
			unsettled = max(unsettled, min(settleTime, settleTime-age))
			s.tree.markDirty(f.seen.Path)
		}
		f.since = time.Time{}
	}
	if unsettled > 0 {
		wait.For(ctx, unsettled)
		s.poll()
	}
	s.rebuildQueue()

	var later []*trackedFile
	s.queue = slices.DeleteFunc(s.queue, func(f *trackedFile) bool {
		canWait := !f.isNewOrModified() && !s.index.lacksHashes(f.entry)
		if canWait {
			later = append(later, f)
		}
		return canWait
	})
	defer func() { s.queue = append(s.queue, later...) }()
	timeout := time.After(startTimeout)
	for s.startJobs(ctx); s.running > 0; s.startJobs(ctx) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case r := <-s.results:
			s.handleResult(r)
		case <-timeout:
			if !s.isIndexingNewFiles() {
				return nil
			}
			timeout = time.After(time.Second)
		}
	}
	return nil
}

// isNewOrModified reports whether the file is new, or its size or mtime has changed since it was indexed.
func (f *trackedFile) isNewOrModified() bool { return f.entry == nil || f.entry.File != f.seen.fileID }

func (s *scanner) isIndexingNewFiles() bool {
	for _, f := range s.files {
		if f.entry == nil && (f.cancel != nil || f.due && f.since.IsZero()) {
			return true
		}
	}
	return false
}

// rebuildQueue queues the waiting files that have settled: first new and forced files, then changed files, and last the
// unchanged files, which are already being served.
func (s *scanner) rebuildQueue() {
	s.queue = s.queue[:0]
	for _, f := range s.waiting {
		if time.Since(f.since) >= settleTime {
			s.queue = append(s.queue, f)
		}
	}
	rank := func(f *trackedFile) int {
		switch {
		case f.entry == nil || f.forced:
			return 0
		case !f.isUnchanged():
			return 1
		}
		return 2
	}
	slices.SortFunc(s.queue, func(a, b *trackedFile) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.seen.Path, b.seen.Path))
	})
}

// startJobs starts indexing queued files. It runs up to one job per core plus one, so that long files do not block the
// queue.
func (s *scanner) startJobs(ctx context.Context) {
	for ; len(s.queue) > 0 && s.running <= runtime.GOMAXPROCS(0); s.queue = s.queue[1:] {
		f := s.queue[0]
		if canWait := f.isUnchanged() && !f.forced; canWait && s.running > 0 {
			return
		}
		if s.waiting[f.seen.Path] != f || time.Since(f.since) < settleTime {
			continue
		}
		path := s.library.path(f.seen.Path)
		if beingWritten(path) {
			s.setProblem(f, "a program has it open for writing")
			continue
		}
		job := indexJob{path: path, file: f.seen.fileState, rate: s.index.rate, old: f.entry}
		job.keepsHashes = f.isUnchanged() && !s.index.lacksHashes(f.entry)
		if !job.keepsHashes {
			job.knownBlockSize = s.library.snapshot.Load().blockSizes[f.seen.Size]
		}
		if f.entry != nil && f.entry.Video.Size == f.seen.Size {
			job.knownBlockSize = f.entry.Video.BlockSize
		}

		r := result{file: f}
		r.ctx, f.cancel = context.WithCancel(ctx)
		delete(s.waiting, f.seen.Path)
		s.running++
		s.jobs.Go(func() {
			r.indexed, r.err = s.index.indexFile(r.ctx, job)
			select {
			case s.results <- r:
			case <-ctx.Done():
			}
		})
	}
}

func (s *scanner) setProblem(f *trackedFile, problem string) (isNew bool) {
	isNew = f.problem != problem
	f.problem = problem
	s.changed = s.changed || isNew
	return isNew
}

// handleResult records the outcome of indexing a file. A file that cannot be used is skipped, and is never fatal.
func (s *scanner) handleResult(r result) {
	f := r.file
	s.running--
	if r.ctx.Err() != nil {
		return
	}
	f.cancelJob()
	f.due = false
	s.changed = true
	// Retry with backoff if the cause may be temporary: a permission, a disk error, or ffprobe not being installed.
	unreadable := errors.As(r.err, new(*fs.PathError)) || errors.Is(r.err, errChanging)
	if unreadable || errors.Is(r.err, media.ErrUnknownFormat) {
		s.markDue(f)
		f.backoff = min(2*f.backoff+settleTime, time.Minute)
		f.since = time.Now().Add(f.backoff - settleTime)
		s.tree.markDirty(f.seen.Path)
	}
	if !unreadable {
		if r.related {
			s.retire(f)
		}
		f.entry, f.forced = r.entry, false
	}

	switch {
	case r.err == nil:
		f.problem = ""
	case errors.Is(r.err, errChanging):
	case errors.Is(r.err, media.ErrNotVideo) && !media.IsNamedAsVideo(f.seen.Path):
		f.isNoVideo = true
		s.log.Debug("skipped a file", "file", f.seen.Path, "cause", r.err)
	case s.setProblem(f, r.err.Error()):
		s.log.Warn("skipped a file that cannot be played", "file", f.seen.Path, "cause", r.err)
	}
}

// recheck asks the scanner to check a file again. A request sends it on finding that the snapshot is out of date.
type recheck struct {
	path string
	// force is set when data is missing from the index, so that the file must be indexed even though it is unchanged.
	force bool
}

func (s *scanner) handleRecheck(d recheck) {
	s.tree.markDirty(d.path)
	f := s.files[d.path]
	if !d.force || f == nil || f.gone || f.entry == nil || f.forced || f.cancel != nil {
		return
	}
	if valid, _ := s.index.verifyHashes(f.entry.Video); !valid {
		s.warnings.warn("the index of a video is damaged, so its file is read again", "file", d.path)
		s.index.discard(f.entry.Video.Version)
	}
	f.forced = true
	f.since = time.Time{}
	s.markDue(f)
	s.queue = slices.Insert(s.queue, 0, f)
}

// onceLog logs each distinct warning once, although every poll finds the same problems again.
type onceLog struct {
	log      *slog.Logger
	warnings map[string]bool
}

func (c *onceLog) warn(message string, attributes ...string) {
	if c.warnings == nil || len(c.warnings) > 1e5 {
		c.warnings = make(map[string]bool)
	}
	text := fmt.Sprint(message, attributes)
	if c.warnings[text] {
		return
	}
	c.warnings[text] = true
	var pairs []slog.Attr
	for pair := range slices.Chunk(attributes, 2) {
		pairs = append(pairs, slog.String(pair[0], pair[1]))
	}
	c.log.LogAttrs(context.Background(), slog.LevelWarn, message, pairs...)
}
