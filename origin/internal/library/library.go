// Package library serves the origin's folder of videos. It never writes to that folder.
//
// A scanner polls the folder (scan.go, poll.go, tree.go). It reads each new file once, to time and hash it
// (indexfile.go), and stores the results in the state folder (index.go). After each change it publishes a snapshot, and
// requests are served from the latest snapshot (fetch.go, stream.go).
//
// A video is identified by its content. Its version stays valid when its file gets a new mtime, moves to another path
// or disk, or is temporarily missing. Until the file has been indexed again, each requested block is verified against
// its hash.
package library

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"patchcast/internal/disk"
	"patchcast/internal/memo"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/origin/internal/media"
)

// Config configures a Library.
type Config struct {
	Dir   string
	State string // default: a folder for this library in the user's state folder
	// FallbackRate is the rate of a video that cannot be timed. Default: such a video is skipped.
	FallbackRate units.Rate
	Exclude      string // comma-separated patterns of paths to skip
	// Recordings marks a folder of live recordings. Its files appear only when complete, so they need not settle, and
	// an empty folder is normal.
	Recordings bool
	// Private lists folders to skip even if they are inside Dir. State is always skipped.
	Private []string
	Log     *slog.Logger
}

// Library implements most of daemon.Videos for one folder. It is safe for concurrent use.
type Library struct {
	dir           string
	index         *index
	log           *slog.Logger
	snapshot      atomic.Pointer[snapshot]
	exclude       exclusions
	private       []string
	recordings    bool
	rechecks      chan recheck
	logCorruption rate.Sometimes

	canTakeFrames bool
	frames        *memo.Cache[video.Version, []byte]
	takingFrame   chan struct{} // a mutex that a waiter can give up on
}

// Open checks the video folder and locks the state folder. The library is empty until Watch is called.
func Open(config Config) (*Library, error) {
	dir, resolved, err := resolve(config.Dir)
	if err != nil {
		return nil, err
	}
	exclude, err := parseExclusions(config.Exclude)
	if err != nil {
		return nil, wire.BadSetting(fmt.Errorf("--exclude: %w", err))
	}
	index, err := openIndex(config.State, resolved, config.FallbackRate, config.Log)
	if err != nil {
		return nil, fmt.Errorf("--state: %w", err)
	}
	if disk.Within(index.dir, dir) && !config.Recordings {
		config.Log.Warn("--state lies inside the library, which is then written to: choose a folder elsewhere")
	}
	l := &Library{
		dir:           dir,
		index:         index,
		log:           config.Log,
		recordings:    config.Recordings,
		exclude:       exclude,
		private:       append([]string{index.dir}, config.Private...),
		rechecks:      make(chan recheck, 64),
		logCorruption: rate.Sometimes{Interval: time.Minute},
		canTakeFrames: media.CanTakeFrames(),
		frames:        memo.NewBytes[video.Version](32 << 20),
		takingFrame:   make(chan struct{}, 1),
	}
	l.snapshot.Store(&snapshot{catalog: video.NewCatalog(nil)})
	return l, nil
}

// resolve returns the absolute path of folder, both as given and with symbolic links resolved.
func resolve(folder string) (dir, resolved string, err error) {
	const advice = "give --videos the folder that holds your videos"
	info, err := os.Stat(folder)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", "", fmt.Errorf("the folder %q does not exist (%w): %s", folder, errors.Unwrap(err), advice)
	case err != nil:
		return "", "", fmt.Errorf("--videos: %w", err)
	case !info.IsDir():
		return "", "", fmt.Errorf("%q is not a folder: %s", folder, advice)
	}
	dir, err = filepath.Abs(folder)
	if err == nil {
		resolved, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return "", "", fmt.Errorf("--videos: %w", err)
	}
	return dir, resolved, nil
}

// StateDir returns the state folder, which the library keeps locked until Close.
func (l *Library) StateDir() string { return l.index.dir }

// Close unlocks the state folder, so that another origin can use it.
func (l *Library) Close() {
	l.frames.Close()
	l.index.lock.Release()
}

// Catalog implements daemon.Videos.
func (l *Library) Catalog() *video.Catalog { return l.snapshot.Load().catalog }

// Hashes implements daemon.Videos.
func (l *Library) Hashes(_ context.Context, m video.Manifest, p video.Page) (video.Hashes, error) {
	// Stored hashes are verified on first use, because verifying a large library would slow down startup.
	verified := &l.snapshot.Load().verified
	if _, ok := verified.Load(m.Version); !ok {
		if valid, err := l.index.verifyHashes(m); err != nil {
			return nil, err
		} else if !valid {
			return nil, l.reindex(m)
		}
	}
	page, err := l.index.page(m, p)
	if err != nil {
		verified.Delete(m.Version)
		return nil, err
	}
	verified.Store(m.Version, true)
	return page, nil
}

// reindex asks the scanner to index the files of m again, and returns the error to send in the meantime.
func (l *Library) reindex(m video.Manifest) error {
	for _, file := range l.snapshot.Load().locations[m.Version].files {
		l.requestRecheck(recheck{path: file.Path, force: true})
	}
	return wire.Errorf(http.StatusServiceUnavailable, "the origin is making its index of the video again")
}

func (l *Library) requestRecheck(d recheck) {
	select {
	case l.rechecks <- d:
	default: // the queue is full; the next request will detect the same problem
	}
}

// Problems returns the skipped, defective and absent files, and any error in writing the state folder.
func (l *Library) Problems() wire.Library { return l.snapshot.Load().problems }

// Skipped returns all the files that are not offered, of which Problems has only the first. The caller must not modify
// the list.
func (l *Library) Skipped() []wire.Skipped { return l.snapshot.Load().skipped }

func (l *Library) path(name string) string { return filepath.Join(l.dir, name) }
