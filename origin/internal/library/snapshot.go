package library

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// snapshot is an immutable view of the library, which the scanner publishes after each change.
type snapshot struct {
	catalog   *video.Catalog
	locations map[video.Version]locations
	// unindexed lists, by file size, the files that are waiting to be indexed. Any of them may turn out to hold a known
	// video.
	unindexed map[units.Bytes][]string
	// blockSizes maps the file size of each known video to its block size. A file yields the same version only if it is
	// hashed with the same block size.
	blockSizes map[units.Bytes]units.Bytes
	subtitles  map[string][]sidecar // by video ID
	images     map[string]fileState // by video ID
	problems   wire.Library
	skipped    []wire.Skipped // every file that is not offered
	verified   sync.Map       // the set of versions whose stored hashes have been verified
}

// locations lists the files that held a version when they were last indexed. Copies of a video share one version.
type locations struct {
	files       []fileState
	absentSince time.Time // zero unless all of the files have disappeared
}

// maxListed is the maximum length of each list of problems in the status.
const maxListed = 1000

// publish replaces the snapshot, and reports whether the catalog has changed.
func (s *scanner) publish() bool {
	next := &snapshot{
		locations:  make(map[video.Version]locations),
		unindexed:  make(map[units.Bytes][]string),
		blockSizes: make(map[units.Bytes]units.Bytes),
	}
	var present []*entry
	for _, f := range s.files {
		if f.entry != nil && !f.gone {
			present = append(present, f.entry)
			next.addLocation(f.entry, time.Time{})
		}
		if f.due && !f.isUnchanged() {
			next.unindexed[f.seen.Size] = append(next.unindexed[f.seen.Size], f.seen.Path)
		}
	}
	absent := s.addAbsent(next)
	videos := s.assignIDs(present)
	next.subtitles = attachSubtitles(videos, present, s.sidecars)
	next.images = s.attachPictures(videos, present, s.library.canTakeFrames)
	next.catalog = video.NewCatalog(withAbsent(videos, absent))
	next.problems, next.skipped = s.problems(present, absent)

	before := s.library.snapshot.Swap(next)
	s.changed = false
	if len(present) == 0 && !s.library.recordings {
		s.warnings.warn("found no videos", "folder", s.library.dir)
	}
	if s.running == 0 {
		s.index.keepOnly(slices.Concat(present, absent))
	}
	return next.catalog.Tag() != before.catalog.Tag()
}

func (s *snapshot) addLocation(e *entry, absentSince time.Time) {
	v := e.Video.Version
	s.locations[v] = locations{files: append(s.locations[v].files, e.state()), absentSince: absentSince}
	s.blockSizes[e.Video.Size] = e.Video.BlockSize
}

// addAbsent adds to next the versions that no existing file is known to hold, and returns their entries. It stops
// tracking a missing file if its version has been found at another path.
func (s *scanner) addAbsent(next *snapshot) (absent []*entry) {
	add := func(e *entry, since time.Time) (added bool) {
		if _, known := next.locations[e.Video.Version]; known {
			return false
		}
		next.addLocation(e, since)
		absent = append(absent, e)
		return true
	}
	var gone []string
	for name, f := range s.files {
		if f.gone {
			gone = append(gone, name)
		}
	}
	slices.Sort(gone)
	for _, name := range gone {
		f := s.files[name]
		isPresent := next.locations[f.entry.Video.Version].absentSince.IsZero()
		if !add(f.entry, f.since) && isPresent {
			delete(s.files, name)
		}
	}
	s.retired = slices.DeleteFunc(s.retired, func(e retiredVersion) bool { return !add(e.entry, e.since) })
	return absent
}

// assignIDs returns the manifests of entries with their IDs set. An ID is the file's path without the extension. If
// that would collide with another file's path or ID, the extension is kept.
func (s *scanner) assignIDs(entries []*entry) (videos []video.Manifest) {
	uses := make(map[string]int)
	for _, e := range entries {
		uses[e.File.Path]++
		if stem := stemOf(e.File.Path); stem != e.File.Path {
			uses[stem]++
		}
	}
	for _, e := range entries {
		m := e.Video
		m.ID = stemOf(e.File.Path)
		if uses[m.ID] > 1 {
			s.warnings.warn("two files have one id, so this one keeps its extension", "file", e.File.Path)
			m.ID = e.File.Path
		}
		videos = append(videos, m)
	}
	return videos
}

// withAbsent appends the absent videos to videos. If an absent video's ID is taken, "@" and its version are appended.
func withAbsent(videos []video.Manifest, absent []*entry) []video.Manifest {
	taken := make(map[string]bool)
	for _, m := range videos {
		taken[m.ID] = true
	}
	for _, e := range absent {
		m := e.Video
		m.ID = stemOf(e.File.Path)
		m.Absent = true
		if taken[m.ID] {
			m.ID += "@" + string(m.Version)
		}
		taken[m.ID] = true
		videos = append(videos, m)
	}
	return videos
}

// problems builds the status's lists of skipped and defective files, and logs each newly skipped path. It also
// returns every file that is not offered: those in the status, and then those that are no cause for concern.
func (s *scanner) problems(present, absent []*entry) (wire.Library, []wire.Skipped) {
	var skipped, routine, hidden, unremarkable, warnings []wire.Skipped
	for _, f := range s.tree.folders {
		for _, n := range f.skips {
			switch {
			case n.Reason == isHidden: // macOS leaves one beside each file, and they must not crowd out the rest
				hidden = append(hidden, n.Skipped)
			case n.routine:
				routine = append(routine, n.Skipped)
			default:
				skipped = append(skipped, n.Skipped)
				s.warnings.warn("skipped a part of the library", "path", n.Path, "cause", n.Reason)
			}
		}
	}
	for name, f := range s.files {
		switch {
		case f.entry != nil:
		case f.problem != "":
			skipped = append(skipped, wire.Skipped{Path: name, Reason: f.problem})
		case f.isNoVideo:
			unremarkable = append(unremarkable, wire.Skipped{Path: name, Reason: "it is not a video"})
		default:
			const reason = "it is still being copied, or waits to be indexed"
			unremarkable = append(unremarkable, wire.Skipped{Path: name, Reason: reason})
		}
	}
	for _, e := range present {
		if e.Defect != "" {
			warnings = append(warnings, wire.Skipped{Path: e.File.Path, Reason: e.Defect})
		}
	}
	for _, e := range absent {
		if f := s.files[e.File.Path]; f != nil && f.gone {
			reason := "it has gone; what proxies hold of it plays for a day, unless it is withdrawn"
			routine = append(routine, wire.Skipped{Path: e.File.Path, Reason: reason})
		}
	}

	byPath := func(a, b wire.Skipped) int { return cmp.Compare(a.Path, b.Path) }
	for _, list := range [][]wire.Skipped{skipped, routine, hidden, unremarkable, warnings} {
		slices.SortFunc(list, byPath)
	}
	all := slices.Concat(skipped, routine, unremarkable, hidden)
	skipped = slices.Concat(skipped, routine, hidden)
	return wire.Library{
		Skipped:      append([]wire.Skipped{}, skipped[:min(len(skipped), maxListed)]...),
		SkippedCount: len(skipped),
		Defective:    append([]wire.Skipped{}, warnings[:min(len(warnings), maxListed)]...),
		Absent:       len(absent),
		StateError:   s.index.store.problem(),
	}, all
}
