package library

import (
	"context"
	"maps"
	"slices"
	"time"

	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
)

// absentTTL is how long a video stays valid after its file has disappeared.
const absentTTL = 24 * time.Hour

// trackedFile is a path in the library, and the video that it held when it was last indexed. That video stays in the
// catalog until the file has been indexed again, whatever happens to the file in the meantime.
type trackedFile struct {
	seen  fileStat
	since time.Time // when the file last changed or disappeared; it is indexed settleTime later
	gone  bool
	entry *entry // nil if the file has not held a video

	due       bool               // the file needs to be indexed
	forced    bool               // index it first, even though it seems unchanged
	cancel    context.CancelFunc // cancels the indexing in progress; nil if there is none
	problem   string             // why the file is not in the catalog
	isNoVideo bool               // it holds no video, and is not named as one
	backoff   time.Duration      // the retry delay after the last failure
}

// isUnchanged reports whether the file still has the state in which it was indexed.
func (f *trackedFile) isUnchanged() bool {
	return f.entry != nil && !f.gone && f.entry.state() == f.seen.fileState
}

func (f *trackedFile) cancelJob() {
	if f.cancel != nil {
		f.cancel()
		f.cancel = nil
	}
}

// loadIndex loads the videos that the previous run indexed. Each counts as absent until a poll finds its file.
func (s *scanner) loadIndex() {
	for _, e := range s.index.entries() {
		if !s.tree.exclude.ignores(e.File.Path) {
			seen := fileStat{fileState: e.state()}
			s.files[e.File.Path] = &trackedFile{seen: seen, since: time.Now(), gone: true, entry: e}
		}
	}
}

// poll checks the folder for new, changed and removed files.
func (s *scanner) poll() {
	for _, f := range s.waiting {
		if time.Since(f.since).Abs() <= settleTime {
			s.tree.markDirty(f.seen.Path) // the file may still be growing
		}
	}
	polled := s.tree.poll()
	for _, name := range polled.gone {
		s.handleGone(name)
	}
	var fresh []*trackedFile
	for _, seen := range polled.seen {
		if f := s.handleSeen(seen); f != nil && f.due && !f.isUnchanged() {
			fresh = append(fresh, f)
		}
	}
	s.followRenames(fresh)
	s.changed = s.changed || s.tree.skipsChanged || len(polled.gone) > 0
	s.tree.skipsChanged = false
}

func (s *scanner) handleGone(name string) {
	delete(s.sidecars, name)
	f := s.files[name]
	if f == nil {
		return
	}
	f.cancelJob()
	f.gone, f.due = true, false
	f.since = time.Now()
	delete(s.waiting, name)
	if f.entry == nil {
		delete(s.files, name)
	}
}

// handleSeen records the result of a stat. It returns the tracked file if the file is new or has changed, and nil if it
// is unchanged or holds subtitles or an image.
func (s *scanner) handleSeen(seen fileStat) *trackedFile {
	if subtitle.IsNamed(seen.Path) || isNamedAsImage(seen.Path) {
		s.changed = s.changed || s.sidecars[seen.Path] != seen.fileState
		s.sidecars[seen.Path] = seen.fileState
		return nil
	}
	f := s.files[seen.Path]
	if f == nil {
		f = new(trackedFile)
		s.files[seen.Path] = f
	}
	if !f.gone && f.seen.fileState == seen.fileState && f.seen.mode == seen.mode {
		return nil
	}
	if f.entry != nil && f.entry.ChangeTime == 0 && f.entry.File == seen.fileID {
		f.entry.ChangeTime = seen.changed // the entry was written on a system that does not report ctime
	}
	// A file that is already due does not count as a change, or a growing file would cause a new snapshot at each poll.
	s.changed = s.changed || !f.due || f.gone || s.isOfKnownSize(seen.Size)
	f.cancelJob()
	f.seen = seen
	f.since = time.Now()
	if s.library.recordings && f.entry == nil {
		f.since = f.since.Add(-settleTime)
	}
	f.gone = false
	f.backoff, f.isNoVideo = 0, false
	f.due = false
	delete(s.waiting, seen.Path)
	if !f.isUnchanged() || s.index.isOutdated(f.entry) {
		s.markDue(f)
	}
	return f
}

func (s *scanner) isOfKnownSize(size units.Bytes) bool {
	return s.library.snapshot.Load().blockSizes[size] > 0
}

func (s *scanner) markDue(f *trackedFile) {
	f.due = true
	s.waiting[f.seen.Path] = f
}

// followRenames matches the new or changed files in fresh against files that have disappeared, by inode, size and
// mtime. A file that was only renamed keeps its entry, and need not settle or be indexed again.
func (s *scanner) followRenames(fresh []*trackedFile) {
	if len(fresh) == 0 {
		return
	}
	type identity struct {
		id    fileID
		inode uint64
	}
	departed := make(map[identity]*trackedFile)
	for _, f := range s.files {
		if f.gone && f.entry.state() == f.seen.fileState && f.seen.inode != 0 {
			departed[identity{f.seen.withPath(""), f.seen.inode}] = f
		}
	}
	for _, f := range fresh {
		if old := departed[identity{f.seen.withPath(""), f.seen.inode}]; old != nil {
			s.retire(f)
			f.entry = s.index.rename(old.entry, f.seen.fileState)
			f.due = false
			delete(s.waiting, f.seen.Path)
			delete(s.files, old.seen.Path)
		}
	}
}

// retiredVersion is a version whose path now holds different content. It stays valid for absentTTL, like an absent
// video.
type retiredVersion struct {
	entry *entry
	since time.Time
}

// maxRetired limits the retired versions, because a file that grows in bursts leaves one behind at each pause.
const maxRetired = 100

// retire keeps the current video of f valid although its file has been replaced. The content may still exist: it may be
// moving to another path, or the new file may begin with it or be identical to it.
func (s *scanner) retire(f *trackedFile) {
	if f.entry != nil {
		s.retired = append(s.retired[max(0, len(s.retired)-maxRetired+1):], retiredVersion{f.entry, time.Now()})
	}
}

// expire forgets the videos that have been absent or retired for longer than absentTTL.
func (s *scanner) expire() {
	before := len(s.files) + len(s.retired)
	maps.DeleteFunc(s.files, func(_ string, f *trackedFile) bool { return f.gone && time.Since(f.since) > absentTTL })
	s.retired = slices.DeleteFunc(s.retired, func(e retiredVersion) bool { return time.Since(e.since) > absentTTL })
	s.changed = s.changed || len(s.files)+len(s.retired) < before
}
