package library

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/origin/internal/media"
)

// index stores the timing and hashes of each file in the state folder, so that a restart need not read the library
// again. The folder's layout is:
//
//	format.json
//	index/<hash of the file's path>.json   an entry
//	hashes/<version>                       the hash of each block
//	starts/<version>                       the start offset for each second: 8 bytes, big-endian
//	segments/<version>                     the segments of an MPEG-TS, as JSON
type index struct {
	dir   string
	rate  units.Rate // the fallback rate for a video that cannot be timed
	log   *slog.Logger
	lock  *disk.Lock
	store *store
}

var stateFormat = disk.Format{Kind: "origin state", Version: 1}

var stateFolders = []string{"index", "hashes", "starts"}

// fileID is the path, size and mtime of a file.
type fileID struct {
	Path     string      `json:"path"` // within the library, with forward slashes
	Size     units.Bytes `json:"bytes"`
	Modified int64       `json:"modified_unix_ns"`
}

func (id fileID) withPath(path string) fileID {
	id.Path = path
	return id
}

type entry struct {
	File  fileID         `json:"file"`
	Video video.Manifest `json:"video"`
	// GivenRate is set if the rate is the operator's fallback rate. The file is indexed again when that rate changes.
	GivenRate  bool   `json:"given_rate,omitempty"`
	ChangeTime int64  `json:"changed_unix_ns,omitempty"`
	Rules      int    `json:"rules,omitempty"` // the value of media.Rules when the file was timed
	Defect     string `json:"defect,omitempty"`
}

func (e *entry) state() fileState { return fileState{fileID: e.File, changed: e.ChangeTime} }

func openIndex(dir, library string, rate units.Rate, log *slog.Logger) (x *index, err error) {
	if dir == "" {
		dir, err = userStateDir()
		if err != nil {
			return nil, err
		}
		dir = filepath.Join(dir, "patchcast", "origin-"+shortHash(library))
	}
	dir, err = filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if resolved, err := filepath.EvalSymlinks(dir); err == nil && resolved == library {
		return nil, wire.BadSetting(errors.New("the library is never written to: choose another folder"))
	}
	lock, err := disk.LockFolder(dir, stateFormat, log, stateFolders...)
	if err != nil {
		return nil, err
	}
	// An older state folder may lack "segments". If this fails, the first write there reports the error.
	_ = os.Mkdir(filepath.Join(dir, "segments"), 0o755)
	files := &store{log: log, unsaved: make(map[string][]byte)}
	return &index{dir: dir, rate: rate, log: log, lock: lock, store: files}, nil
}

func userStateDir() (string, error) {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return dir, nil
	}
	if runtime.GOOS == "windows" || runtime.GOOS == "darwin" {
		return os.UserConfigDir()
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state"), err
}

func shortHash(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:16])
}

func (x *index) entryPath(file fileID) string {
	return filepath.Join(x.dir, "index", shortHash(file.Path)+".json")
}

func (x *index) hashesPath(v video.Version) string { return filepath.Join(x.dir, "hashes", string(v)) }

func (x *index) startsPath(v video.Version) string { return filepath.Join(x.dir, "starts", string(v)) }

func (x *index) segmentsPath(v video.Version) string {
	return filepath.Join(x.dir, "segments", string(v))
}

// entries loads the valid entries from disk. A file whose entry is invalid is indexed again, like a new file.
func (x *index) entries() (entries []*entry) {
	names, _ := os.ReadDir(filepath.Join(x.dir, "index"))
	for _, name := range names {
		path := filepath.Join(x.dir, "index", name.Name())
		e, err := disk.ReadJSON[entry](path)
		if err == nil && e.Video.Validate() == nil && filepath.IsLocal(e.File.Path) && x.entryPath(e.File) == path {
			if !e.GivenRate || e.Video.Rate == x.rate {
				entries = append(entries, &e)
			}
		}
	}
	return entries
}

func (x *index) lacksHashes(e *entry) bool {
	return x.store.size(x.hashesPath(e.Video.Version)) != int64(e.Video.Blocks())*video.HashSize
}

// isOutdated reports whether an unchanged file must be indexed again, because the timing rules are newer than its entry
// or its hashes are missing.
func (x *index) isOutdated(e *entry) bool { return e.Rules < media.Rules || x.lacksHashes(e) }

// save stores a file's hashes, starts, segments and entry. The entry is written last, so that it never refers to
// missing data.
func (x *index) save(e *entry, hashes []byte, timing media.Timing) {
	v := e.Video.Version
	if hashes != nil {
		x.store.write(x.hashesPath(v), hashes)
	}
	var starts []byte
	for _, offset := range timing.Starts {
		starts = binary.BigEndian.AppendUint64(starts, uint64(offset))
	}
	if len(starts) > 0 {
		x.store.write(x.startsPath(v), starts)
	}
	if len(timing.Segments.List) > 0 {
		segments, _ := json.Marshal(timing.Segments) // cannot fail for this type
		x.store.write(x.segmentsPath(v), segments)
	}
	x.saveEntry(e)
}

func (x *index) saveEntry(e *entry) {
	text, _ := json.Marshal(e) // cannot fail for this type
	x.store.write(x.entryPath(e.File), append(text, '\n'))
}

func (x *index) page(m video.Manifest, p video.Page) (page video.Hashes, err error) {
	err = x.store.readWith(x.hashesPath(m.Version), func(list io.ReaderAt) error {
		page, err = m.ReadPage(list, p)
		return err
	})
	return page, err
}

// verifyHashes reports whether the stored block hashes of m still hash to its version.
func (x *index) verifyHashes(m video.Manifest) (bool, error) {
	list, err := x.store.read(x.hashesPath(m.Version))
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.EIO) {
		return false, err
	}
	return video.VersionOf(m.BlockSize, list) == m.Version, nil
}

// discard removes the stored hashes of version v. It recreates the state folder if that has been deleted.
func (x *index) discard(v video.Version) {
	var err error
	if x.lock == nil || x.lock.Lost() {
		x.lock.Release()
		x.lock, err = disk.LockFolder(x.dir, stateFormat, x.log, append(stateFolders, "segments")...)
	}
	if err == nil {
		err = errors.Join(os.RemoveAll(x.hashesPath(v)), os.MkdirAll(filepath.Dir(x.hashesPath(v)), 0o755))
	}
	if err != nil {
		x.log.Warn("cannot mend the --state folder", "error", err)
	}
}

// rename saves and returns a copy of the entry old for a file that has been renamed.
func (x *index) rename(old *entry, file fileState) *entry {
	e := *old
	e.File = file.fileID
	e.ChangeTime = file.changed
	x.saveEntry(&e)
	return &e
}

// keepOnly deletes from the index everything that does not belong to one of entries.
func (x *index) keepOnly(entries []*entry) {
	keep := make(map[string]bool)
	for _, e := range entries {
		v := e.Video.Version
		for _, path := range []string{x.entryPath(e.File), x.hashesPath(v), x.startsPath(v), x.segmentsPath(v)} {
			keep[path] = true
		}
	}
	x.store.dropUnsaved(func(path string) bool { return !keep[path] })
	for folder, suffix := range map[string]string{"index": ".json", "hashes": "", "starts": "", "segments": ""} {
		names, _ := os.ReadDir(filepath.Join(x.dir, folder)) // on failure, stale files only waste space
		for _, name := range names {
			// Every file name that the index creates looks like a version. Leave any other file alone.
			stem, ours := strings.CutSuffix(name.Name(), suffix)
			if path := filepath.Join(x.dir, folder, name.Name()); ours && video.Version(stem).Valid() && !keep[path] {
				os.Remove(path)
			}
		}
	}
}
