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
	"time"
	"unicode"
	"unicode/utf8"

	"patchcast/internal/daemon"
	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/origin/internal/library"
)

// store is the folder of recordings.
//
//	<id>.ts                a recording, as it was published
//	.live/format.json
//	.live/<version>.json   the id of an event that is under way, or that somebody may still be watching
//	.live/<version>.ts     the recording so far of one that is under way
type store struct {
	root *os.Root // which no name and no link can lead out of
	lock *disk.Lock
}

const unfinishedFolder = ".live"

var storeFormat = disk.Format{Kind: "recordings", Version: 1}

// kept is what must be known of an event to take it up again.
type kept struct {
	ID      string        `json:"id"`
	Version video.Version `json:"version"`
	Ended   ending        `json:"ended,omitzero"`
}

// ending is where the recording of an event has gone. Those who are behind go on asking for it by the event's version.
type ending struct {
	File     string      `json:"file"`
	Size     units.Bytes `json:"bytes"`
	Modified time.Time   `json:"modified"`
	Until    time.Time   `json:"until"` // when the last of them can have finished
}

func (k kept) hasEnded() bool { return k.Ended.File != "" }

func (k kept) recording() string { return cmp.Or(k.Ended.File, k.path(".ts")) }

func (k kept) path(extension string) string {
	return filepath.Join(unfinishedFolder, string(k.Version)+extension)
}

func openStore(dir string, log *slog.Logger) (*store, error) {
	lock, err := disk.Claim(filepath.Join(dir, unfinishedFolder), storeFormat, log)
	if err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		lock.Release()
		return nil, err
	}
	return &store{root: root, lock: lock}, nil
}

func (s *store) close() {
	s.root.Close()
	s.lock.Release()
}

// CheckID refuses an id that could not be the name of a recording, or that a library would pass over.
func CheckID(id string) error {
	const longestID, longestPart = 1024, 200
	isOdd := func(r rune) bool { return unicode.IsControl(r) || r == '\\' }
	isBadPart := func(part string) bool { return part == "" || len(part) > longestPart }
	switch {
	case len(id) > longestID || slices.ContainsFunc(strings.Split(id, "/"), isBadPart):
		return fmt.Errorf("an id may have %d bytes, and each part between slashes from 1 to %d", longestID, longestPart)
	case !utf8.ValidString(id) || strings.ContainsFunc(id, isOdd):
		return errors.New("an id must be text in UTF-8, with no backslash")
	case !filepath.IsLocal(id) || library.Ignores(id+".ts") || strings.HasPrefix(path.Base(id), "."):
		return fmt.Errorf("no part of an id may begin with a dot, or be named as a bin is: %q", id)
	}
	return nil
}

// has reports whether the name of an id's recording is taken, or cannot be had.
func (s *store) has(id string) bool {
	_, err := s.root.Lstat(id + ".ts")
	return !errors.Is(err, fs.ErrNotExist)
}

func (s *store) note(k kept) error {
	return disk.WriteJSON(filepath.Join(s.root.Name(), k.path(".json")), k)
}

func (s *store) begin(k kept) (*os.File, error) {
	if err := s.note(k); err != nil {
		return nil, err
	}
	return s.root.OpenFile(k.path(".ts"), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
}

// remembered returns the events that are to be taken up again, and forgets the others.
func (s *store) remembered() (events []kept) {
	names, _ := fs.Glob(s.root.FS(), unfinishedFolder+"/*.json") // the pattern is sound
	for _, name := range names {
		k, err := disk.ReadJSON[kept](filepath.Join(s.root.Name(), name))
		if err != nil || !k.Version.Valid() || CheckID(k.ID) != nil {
			continue
		}
		info, err := s.root.Stat(k.recording())
		if errors.Is(err, fs.ErrNotExist) || err == nil && k.hasEnded() && !k.Ended.holdsFor(info) {
			s.discard(k)
			continue
		}
		events = append(events, k)
	}
	return events
}

func (e ending) holdsFor(recording fs.FileInfo) bool {
	isUnchanged := units.Bytes(recording.Size()) == e.Size && recording.ModTime().Equal(e.Modified)
	return isUnchanged && time.Now().Before(e.Until)
}

// finish gives a recording its name, and returns that. If something has taken the name meanwhile, it gets another.
func (s *store) finish(k kept) (string, error) {
	id := k.ID
	if s.has(id) {
		id = path.Base(id) + "-" + string(k.Version)
	}
	err := s.root.MkdirAll(filepath.Dir(id), 0o755)
	if err == nil {
		err = s.root.Rename(k.path(".ts"), id+".ts")
	}
	return id + ".ts", err
}

// noteEnd keeps an event that has been finished for a restart that comes before some time.
func (s *store) noteEnd(k kept, file string, until time.Time) (ending, error) {
	k.Ended = ending{File: file, Until: until}
	info, err := s.root.Stat(file)
	if err != nil {
		return k.Ended, err
	}
	k.Ended.Size, k.Ended.Modified = units.Bytes(info.Size()), info.ModTime()
	return k.Ended, s.note(k)
}

// reopen opens the recording of an event that has ended, unless something else has become of it.
func (s *store) reopen(end ending) (*os.File, error) {
	file, err := s.root.Open(end.File)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, daemon.ErrGone
	} else if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || !end.holdsFor(info) {
		file.Close()
		return nil, cmp.Or(err, daemon.ErrGone)
	}
	return file, nil
}

// discard forgets an event. A recording that has its name stays.
func (s *store) discard(k kept) {
	// What cannot be removed is tried again at the next start.
	_ = s.root.Remove(k.path(".ts"))
	_ = s.root.Remove(k.path(".json"))
}
