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
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/origin/internal/media"
)

// index keeps what was learnt of each file, so that a restart need not read the library again.
//
//	format.json
//	index/<hash of the file's path>.json   an entry
//	hashes/<version>                       the hash of each block
//	starts/<version>                       for each second, where to cut the file: 8 bytes, big-endian
//	segments/<version>                     of an MPEG-TS, as JSON
type index struct {
	dir   string
	rate  units.Rate // of a video that cannot be timed
	log   *slog.Logger
	lock  *disk.Lock
	store *store
}

var stateFormat = disk.Format{Kind: "origin state", Version: 1}

var stateFolders = []string{"index", "hashes", "starts"}

// fileID is the path, size and date of a file.
type fileID struct {
	Path     string      `json:"path"` // within the library, with forward slashes
	Size     units.Bytes `json:"bytes"`
	Modified int64       `json:"modified_unix_ns"`
}

func (id fileID) named(path string) fileID {
	id.Path = path
	return id
}

type entry struct {
	File  fileID         `json:"file"`
	Video video.Manifest `json:"video"`
	// GivenRate is set if the rate is the operator's. Such a file is read again when that changes.
	GivenRate  bool   `json:"given_rate,omitempty"`
	ChangeTime int64  `json:"changed_unix_ns,omitempty"`
	Rules      int    `json:"rules,omitempty"` // the media.Rules by which it was timed
	Defect     string `json:"defect,omitempty"`
}

func (e *entry) found() found { return found{fileID: e.File, changed: e.ChangeTime} }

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
	lock, err := disk.Claim(dir, stateFormat, log, stateFolders...)
	if err != nil {
		return nil, err
	}
	_ = os.Mkdir(filepath.Join(dir, "segments"), 0o755) // a released state has none; a failure shows at the first write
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

// entries returns those that are sound. The files of the others are read as new ones are.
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

// isOutdated reports whether a file is to be read again, though it has not changed.
func (x *index) isOutdated(e *entry) bool { return e.Rules < media.Rules || x.lacksHashes(e) }

// save keeps what has been learnt of a file. The entry goes last, so that it never names what is missing.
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
		segments, _ := json.Marshal(timing.Segments) // which fails only for other types
		x.store.write(x.segmentsPath(v), segments)
	}
	x.saveEntry(e)
}

func (x *index) saveEntry(e *entry) {
	text, _ := json.Marshal(e) // which fails only for other types
	x.store.write(x.entryPath(e.File), append(text, '\n'))
}

func (x *index) page(m video.Manifest, p video.Page) (page video.Hashes, err error) {
	err = x.store.readWith(x.hashesPath(m.Version), func(list io.ReaderAt) error {
		page, err = m.ReadPage(list, p)
		return err
	})
	return page, err
}

// sound reports whether a video's hashes are those that its version was made of.
func (x *index) sound(m video.Manifest) (bool, error) {
	list, err := x.store.read(x.hashesPath(m.Version))
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.EIO) {
		return false, err
	}
	return video.VersionOf(m.BlockSize, list) == m.Version, nil
}

// discard removes a video's hashes. It makes the folder anew, if that has been removed.
func (x *index) discard(v video.Version) {
	var err error
	if x.lock == nil || x.lock.Lost() {
		x.lock.Release()
		x.lock, err = disk.Claim(x.dir, stateFormat, x.log, append(stateFolders, "segments")...)
	}
	if err == nil {
		err = errors.Join(os.RemoveAll(x.hashesPath(v)), os.MkdirAll(filepath.Dir(x.hashesPath(v)), 0o755))
	}
	if err != nil {
		x.log.Warn("cannot mend the --state folder", "error", err)
	}
}

// rename returns the entry of a file under its new path.
func (x *index) rename(old *entry, file found) *entry {
	e := *old
	e.File = file.fileID
	e.ChangeTime = file.changed
	x.saveEntry(&e)
	return &e
}

// start returns the offset from which a video plays when cut at a time. With none noted, it is in proportion.
func (x *index) start(m video.Manifest, at time.Duration) (units.Bytes, error) {
	list, err := x.store.read(x.startsPath(m.Version))
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(list) < 8 {
		return m.InProportion(at), nil
	} else if err != nil {
		return 0, err
	}
	return units.Bytes(binary.BigEndian.Uint64(list[8*min(int(at/time.Second), len(list)/8-1):])), nil
}

func (x *index) segments(m video.Manifest) (segments video.Segments, err error) {
	text, err := x.store.read(x.segmentsPath(m.Version))
	if err == nil {
		err = json.Unmarshal(text, &segments)
	}
	if err == nil {
		err = segments.Validate(m)
	}
	return segments, err
}

// keepOnly removes what the index holds of other files.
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
		names, _ := os.ReadDir(filepath.Join(x.dir, folder)) // what cannot be listed only takes up room
		for _, name := range names {
			// Every kind of name has the form of a version. Anything else is not ours to remove.
			stem, ours := strings.CutSuffix(name.Name(), suffix)
			if path := filepath.Join(x.dir, folder, name.Name()); ours && video.Version(stem).Valid() && !keep[path] {
				os.Remove(path)
			}
		}
	}
}
