// Package library is the origin's folder of videos, which it never writes to.
//
// A scanner polls the folder (scan.go, look.go, tree.go). It reads each new file once, to time and hash it (read.go),
// and keeps what it learnt in the state folder (index.go). After each change it publishes a snapshot, and requests are
// served from the latest (fetch.go, stream.go).
//
// A video is its content. When a file's date, path or disk changes, or it is away, its version stays valid. Until the
// file has been read again, each block that is asked for is checked against its hash.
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
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Config configures a Library.
type Config struct {
	Dir   string
	State string // default: a folder for this library in the user's state folder
	// FallbackRate is the rate of a video that cannot be timed. Default: such a video is skipped.
	FallbackRate units.Rate
	Exclude      string // patterns, with commas between them
	// Recordings says that files appear only when they are whole, and that there may well be none.
	Recordings bool
	// Private are folders that are no part of the library, even if they lie within it. State is one anyway.
	Private []string
	Log     *slog.Logger
}

// Library has most of daemon.Videos, for one folder. Its methods may be called from any goroutine.
type Library struct {
	dir        string
	index      *index
	log        *slog.Logger
	snapshot   atomic.Pointer[snapshot]
	exclude    exclusions
	private    []string
	recordings bool
	doubts     chan doubt
	warnRot    rate.Sometimes
}

// Open checks the folder, and claims the state folder. The library is empty until it is watched.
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
		dir:        dir,
		index:      index,
		log:        config.Log,
		recordings: config.Recordings,
		exclude:    exclude,
		private:    append([]string{index.dir}, config.Private...),
		doubts:     make(chan doubt, 64),
		warnRot:    rate.Sometimes{Interval: time.Minute},
	}
	l.snapshot.Store(&snapshot{catalog: video.NewCatalog(nil)})
	return l, nil
}

// resolve returns the absolute path of the folder, and that with no links in it.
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

// StateDir returns the state folder, which the library holds until Close.
func (l *Library) StateDir() string { return l.index.dir }

// Close lets another origin have the state folder.
func (l *Library) Close() { l.index.lock.Release() }

// Catalog implements daemon.Videos.
func (l *Library) Catalog() *video.Catalog { return l.snapshot.Load().catalog }

// Hashes implements daemon.Videos.
func (l *Library) Hashes(_ context.Context, m video.Manifest, p video.Page) (video.Hashes, error) {
	// They are checked at their first use, since at the start that would take long for a large library.
	known := &l.snapshot.Load().sound
	if _, ok := known.Load(m.Version); !ok {
		if sound, err := l.index.sound(m); err != nil {
			return nil, err
		} else if !sound {
			return nil, l.readAgain(m)
		}
	}
	page, err := l.index.page(m, p)
	if err != nil {
		known.Delete(m.Version)
		return nil, err
	}
	known.Store(m.Version, true)
	return page, nil
}

// readAgain has a video's index made anew, and returns the refusal that holds meanwhile.
func (l *Library) readAgain(m video.Manifest) error {
	for _, file := range l.snapshot.Load().places[m.Version].files {
		l.doubt(doubt{path: file.Path, anew: true})
	}
	return wire.Errorf(http.StatusServiceUnavailable, "the origin is making its index of the video again")
}

func (l *Library) doubt(d doubt) {
	select {
	case l.doubts <- d:
	default: // the next request will find the same
	}
}

// Start implements daemon.Videos.
func (l *Library) Start(_ context.Context, m video.Manifest, at time.Duration) (units.Bytes, error) {
	return l.index.start(m, at)
}

// Segments implements daemon.Videos.
func (l *Library) Segments(_ context.Context, m video.Manifest) (video.Segments, error) {
	segments, err := l.index.segments(m)
	if err != nil {
		return segments, l.readAgain(m)
	}
	return segments, nil
}

// Problems returns what has been skipped, and what else an operator should know.
func (l *Library) Problems() wire.Library { return l.snapshot.Load().problems }

func (l *Library) path(name string) string { return filepath.Join(l.dir, name) }
