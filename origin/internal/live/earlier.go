package live

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"patchcast/internal/video"
)

// setAside moves the recording of an id, if there is one, to an id with the time at which it ended. Its renditions go
// with it, so that they stay its own. The caller must hold mu.
func (s *store) setAside(id string) error {
	info, err := s.root.Lstat(id + ".ts")
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	full, label := video.SplitRendition(id)
	labels := []string{strings.TrimPrefix(id, full)} // each with its @
	if label == "" {
		labels = append(labels, s.labelsOf(full)...)
	} else if fullInfo, err := s.root.Lstat(full + ".ts"); err == nil {
		info = fullInfo // the full picture will follow with this date
	}

	dated := full + info.ModTime().Format(video.DateLayout)
	isTaken := func(label string) bool { return s.has(dated + label) }
	for n, first := 2, dated; slices.ContainsFunc(labels, isTaken); n++ {
		if dated = fmt.Sprint(first, "-", n); n > maxPerMinute {
			return &fs.PathError{Op: "rename", Path: first, Err: fs.ErrExist}
		}
	}
	for _, label := range labels {
		if err := s.rename(full+label+".ts", dated+label+".ts"); err != nil {
			return err
		}
	}
	return nil
}

// maxPerMinute limits the recordings of one id that end in the same minute.
const maxPerMinute = 10_000

// labelsOf returns "@LABEL" for each recorded rendition of an id.
func (s *store) labelsOf(id string) (labels []string) {
	entries, _ := fs.ReadDir(s.root.FS(), path.Dir(id)) // if it cannot be read, the renditions stay as they are
	for _, entry := range entries {
		name, isRecording := strings.CutSuffix(entry.Name(), ".ts")
		if full, label := video.SplitRendition(name); isRecording && label != "" && full == path.Base(id) {
			labels = append(labels, "@"+label)
		}
	}
	return labels
}

// rename moves a recording, and tells the ended event that is read from it. The caller must hold mu.
func (s *store) rename(from, to string) error {
	if err := s.root.Rename(from, to); err != nil {
		return err
	}
	s.log.Info("an earlier recording has been given a dated id", "file", from, "now", to)
	for _, meta := range s.ended {
		if meta.Ended.File == from {
			meta.Ended.File = to
			s.noteEnded(meta)
		}
	}
	return nil
}
