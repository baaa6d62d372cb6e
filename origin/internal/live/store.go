package live

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"patchcast/internal/daemon"
	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/origin/internal/library"
	"patchcast/origin/internal/media"
)

// store is the folder of recordings.
//
//	<id>.ts                the newest finished recording of an id
//	<id>-<date>.ts         an earlier one
//	.live/format.json
//	.live/<version>.json   the metadata of an event that is in progress, or that viewers may still be watching
//	.live/<version>.ts     the recording so far of an event in progress
//	.live/channels/        see channel.go
type store struct {
	root  *os.Root // confines every path and symbolic link to the folder
	locks []*disk.Lock
	log   *slog.Logger

	// mu serialises changes to the names of recordings, and guards ended.
	mu    sync.Mutex
	ended map[video.Version]metadata
}

const unfinishedFolder = ".live"

var storeFormat = disk.Format{Kind: "recordings", Version: 1}

// metadata is the state that is saved for each event, so that the event can be restored after a restart.
type metadata struct {
	ID      string        `json:"id"`
	Version video.Version `json:"version"`
	Ended   ending        `json:"ended,omitzero"`
	// From is where the kept part of a channel begins. It is nil for any other event.
	From *media.Place `json:"from,omitempty"`
}

// ending identifies the final file of an ended event, for viewers who are behind and still request the event's version.
type ending struct {
	File     string      `json:"file"`
	Size     units.Bytes `json:"bytes"`
	Modified time.Time   `json:"modified"`
	Until    time.Time   `json:"until"` // when the last of those viewers will have had time to finish
}

func (meta metadata) hasEnded() bool { return meta.Ended.File != "" }

func (meta metadata) recording() string { return cmp.Or(meta.Ended.File, meta.path(".ts")) }

func (meta metadata) path(extension string) string {
	if meta.From != nil {
		return filepath.Join(channelsFolder, string(meta.Version)+extension)
	}
	return filepath.Join(unfinishedFolder, string(meta.Version)+extension)
}

func openStore(dir string, log *slog.Logger) (*store, error) {
	s := &store{log: log, ended: make(map[video.Version]metadata)}
	err := s.lock(filepath.Join(dir, unfinishedFolder), storeFormat)
	if err == nil {
		err = s.lock(filepath.Join(dir, channelsFolder), channelsFormat)
	}
	if err == nil {
		s.root, err = os.OpenRoot(dir)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *store) lock(dir string, format disk.Format) error {
	lock, err := disk.LockFolder(dir, format, s.log)
	if err == nil {
		s.locks = append(s.locks, lock)
	}
	return err
}

func (s *store) close() {
	if s.root != nil {
		s.root.Close()
	}
	for _, lock := range s.locks {
		lock.Release()
	}
}

// CheckID returns an error if id is not a valid file name for a recording, or is a name that the library would ignore.
func CheckID(id string) error {
	const maxID, maxPart = 1024, 200
	isForbidden := func(r rune) bool { return unicode.IsControl(r) || r == '\\' }
	isBadPart := func(part string) bool { return part == "" || len(part) > maxPart }
	switch {
	case len(id) > maxID || slices.ContainsFunc(strings.Split(id, "/"), isBadPart):
		return fmt.Errorf("an id may have %d bytes, and each part between slashes from 1 to %d", maxID, maxPart)
	case !utf8.ValidString(id) || strings.ContainsFunc(id, isForbidden):
		return errors.New("an id must be text in UTF-8, with no backslash")
	case !filepath.IsLocal(id) || library.Ignores(id+".ts") || strings.HasPrefix(path.Base(id), "."):
		return fmt.Errorf("no part of an id may begin with a dot, or be named as a bin is: %q", id)
	}
	return nil
}

// has reports whether the file name for id's recording already exists, or cannot be checked.
func (s *store) has(id string) bool {
	_, err := s.root.Lstat(id + ".ts")
	return !errors.Is(err, fs.ErrNotExist)
}

func (s *store) saveMetadata(meta metadata) error {
	return disk.WriteJSON(filepath.Join(s.root.Name(), meta.path(".json")), meta)
}

// begin creates the files of a new event, and frees its id.
func (s *store) begin(meta metadata) error {
	s.mu.Lock()
	err := s.setAside(meta.ID)
	s.mu.Unlock()
	if err := cmp.Or(err, s.saveMetadata(meta)); err != nil || meta.From != nil {
		return err
	}
	return s.root.WriteFile(meta.path(".ts"), nil, 0o644)
}

// loadMetadata returns the valid metadata in a folder.
func (s *store) loadMetadata(folder string) (all []metadata) {
	names, _ := fs.Glob(s.root.FS(), folder+"/*.json") // Glob fails only for a malformed pattern
	for _, name := range names {
		meta, err := disk.ReadJSON[metadata](filepath.Join(s.root.Name(), name))
		isInItsFolder := (meta.From != nil) == (folder == channelsFolder)
		if err == nil && meta.Version.Valid() && CheckID(meta.ID) == nil && isInItsFolder {
			all = append(all, meta)
		}
	}
	return all
}

// loadEvents returns the metadata of the events to restore. It discards an event whose file is missing, and an ended
// event that has expired or whose file has changed.
func (s *store) loadEvents() (events []metadata) {
	for _, meta := range s.loadMetadata(unfinishedFolder) {
		info, err := s.root.Stat(meta.recording())
		if errors.Is(err, fs.ErrNotExist) || err == nil && meta.hasEnded() && !meta.Ended.isValidFor(info) {
			s.discard(meta)
			continue
		}
		if events = append(events, meta); meta.hasEnded() {
			s.ended[meta.Version] = meta
		}
	}
	return events
}

// isValidFor reports whether recording is still the file that the event ended with, and the event has not expired.
func (e ending) isValidFor(recording fs.FileInfo) bool {
	isUnchanged := units.Bytes(recording.Size()) == e.Size && recording.ModTime().Equal(e.Modified)
	return isUnchanged && time.Now().Before(e.Until)
}

// finish renames an event's recording to <id>.ts. It also saves where that is, so that a restart before the given time
// can restore the event.
func (s *store) finish(meta metadata, until time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	info, err := s.root.Stat(meta.path(".ts"))
	if err == nil {
		err = s.setAside(meta.ID) // someone may have put a file there meanwhile
	}
	if err == nil {
		err = s.root.MkdirAll(filepath.Dir(meta.ID), 0o755)
	}
	if err == nil {
		err = s.root.Rename(meta.path(".ts"), meta.ID+".ts")
	}
	if err == nil {
		meta.Ended = ending{
			File: meta.ID + ".ts", Size: units.Bytes(info.Size()), Modified: info.ModTime(), Until: until,
		}
		s.noteEnded(meta)
	}
	return err
}

// noteEnded records where an ended event's file is. The caller must hold mu.
func (s *store) noteEnded(meta metadata) {
	s.ended[meta.Version] = meta
	if err := s.saveMetadata(meta); err != nil {
		s.log.Warn("if the origin restarts, those who are still watching this event must start it again",
			"event", meta.ID, "error", err)
	}
}

// reopen opens the recording of an ended event. It returns daemon.ErrGone if the file was removed or changed, or if the
// event has expired.
func (s *store) reopen(v video.Version) (medium, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	end := s.ended[v].Ended
	file, err := s.root.Open(end.File)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, daemon.ErrGone
	} else if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || !end.isValidFor(info) {
		file.Close()
		return nil, cmp.Or(err, daemon.ErrGone)
	}
	return file, nil
}

// discard removes an event's metadata and its unfinished recording. A recording that finish has renamed stays.
func (s *store) discard(meta metadata) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.ended, meta.Version)
	// Errors are ignored, because the next start retries the removal.
	if meta.From != nil {
		_ = s.root.RemoveAll(meta.path(""))
	}
	_ = s.root.Remove(meta.path(".ts"))
	_ = s.root.Remove(meta.path(".json"))
}
