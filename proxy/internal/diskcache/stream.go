package diskcache

import (
	"io"
	"maps"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

const (
	// runIdleTime is how long a StreamReader keeps a file open after its last read.
	runIdleTime = 2 * time.Second
	// maxOpenRuns bounds the files of one StreamReader, since a viewer chooses the offsets of its repairs.
	maxOpenRuns = 128
)

// StreamReader reads one video for the pacer, which must never block on the disk. It is safe for concurrent use.
type StreamReader struct {
	folder   *Folder
	video    video.Manifest
	dropping atomic.Bool // set while a goroutine truncates a damaged run

	mu   sync.Mutex               // guards runs, and is never held during I/O
	runs map[units.Bytes]*openRun // by their starts; nil after Close
}

type openRun struct {
	*disk.ReadAhead
	used time.Time
}

// OpenForStream returns a reader of what the folder has of m. The caller must close it.
func (f *Folder) OpenForStream(m video.Manifest) *StreamReader {
	return &StreamReader{folder: f, video: m, runs: make(map[units.Bytes]*openRun)}
}

// Read copies bytes of one run from offset at into p, as far as they are in memory, and returns their number.
func (r *StreamReader) Read(p []byte, at units.Bytes) int {
	m := r.video
	run := r.folder.Touch(m.Version, at)
	if run.Empty() {
		return 0
	}
	file, _ := r.open(run.From)
	if file == nil {
		return 0
	}
	n, err := file.ReadAt(p[:min(units.Bytes(len(p)), run.To-at)], int64(at-run.From))
	if isDamage(err) && r.dropping.CompareAndSwap(false, true) {
		go func() { // truncating blocks on the disk
			r.folder.DropDamaged(m, m.BlockBytes(m.BlockAt(at+units.Bytes(n))))
			r.dropping.Store(false)
		}()
	}
	if run.To-at <= m.BlockSize && r.folder.Reach(m.Version, run.To) > run.To {
		if next, isNew := r.open(run.To); isNew {
			_, _ = next.ReadAt(make([]byte, 1), 0) // starts to load the next run before the stream comes to it
		}
	}
	return n
}

// open returns the file of the run that begins at from, or nil if no more may be opened.
func (r *StreamReader) open(from units.Bytes) (file *disk.ReadAhead, isNew bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if run := r.runs[from]; run != nil {
		run.used = now
		return run.ReadAhead, false
	}
	maps.DeleteFunc(r.runs, func(_ units.Bytes, run *openRun) bool {
		isIdle := now.Sub(run.used) > runIdleTime
		if isIdle {
			go run.Close() // closing can block
		}
		return isIdle
	})
	if r.runs == nil || len(r.runs) == maxOpenRuns {
		return nil, false
	}
	file = disk.NewReadAhead(func(int64) (io.ReaderAt, func(), error) {
		file, err := os.Open(r.folder.runPath(r.video, from))
		return file, func() { file.Close() }, err
	})
	r.runs[from] = &openRun{ReadAhead: file, used: now}
	return file, true
}

// Close closes the files.
func (r *StreamReader) Close() {
	r.mu.Lock()
	runs := r.runs
	r.runs = nil
	r.mu.Unlock()
	for _, run := range runs {
		run.Close()
	}
}
