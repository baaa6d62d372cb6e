package disk

import (
	"cmp"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"patchcast/multicast"
)

const (
	// chunkSize is how much one background read loads.
	chunkSize = 128 << 10
	// chunkTTL is how long a chunk stays in memory after its last use. Repairs and parity reread what was just sent.
	chunkTTL = time.Second
	// pageCacheWarmUp is how much is read into the page cache after a miss. The kernel's read-ahead then takes over.
	pageCacheWarmUp = 1 << 20
	// reopenDelay is how long to wait after a failed load before opening the file again.
	reopenDelay = 200 * time.Millisecond
	// maxLoads limits the background reads of one file. Each holds a thread for as long as the disk blocks, and a
	// stream that is starved keeps skipping ahead to new offsets.
	maxLoads = 4
)

// Opener opens a file that contains the given offset. It may block. ReadAhead calls release instead of closing the
// file.
type Opener func(offset int64) (file io.ReaderAt, release func(), err error)

// ReadAhead reads a file for the pacer, which sends every stream and so must never block on a disk. ReadAt copies only
// from memory. Background goroutines open the file, read it, and reopen it after a failure.
//
// Where the kernel supports non-blocking reads (RWF_NOWAIT), that memory is the page cache. On NFS, on FUSE and on
// systems other than Linux, ReadAhead buffers a few chunks itself. A ReadAhead is safe for concurrent use.
type ReadAhead struct {
	open Opener

	mu      sync.Mutex // guards the fields below, and is never held during I/O that can block
	file    *openedFile
	chunks  []*chunk
	retryAt time.Time
	closed  bool
}

type openedFile struct {
	io.ReaderAt
	release func()
	cached  *os.File // the same file, or nil unless it supports non-blocking reads
}

type chunk struct {
	from    int64
	loading bool
	data    []byte // shorter than chunkSize at the end of the file
	err     error  // why the load failed; returned once, to the read that missed
	used    time.Time
}

// NewReadAhead returns a reader that opens its file at the first read.
func NewReadAhead(open Opener) *ReadAhead { return &ReadAhead{open: open} }

// ReadAt copies the bytes that are in memory. If any are missing, it starts loading them and returns
// multicast.ErrNotReady. If that load fails, the next read at the same offset returns the load's error.
func (f *ReadAhead) ReadAt(p []byte, off int64) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return 0, os.ErrClosed
	}
	f.chunks = slices.DeleteFunc(f.chunks, (*chunk).isExpired)
	if f.file != nil && f.file.cached != nil {
		n, _ = readCached(f.file.cached, p, off)
	}
	for n < len(p) {
		at := off + int64(n)
		c := f.chunkAt(at)
		if c == nil || c.loading {
			f.startLoad(at, true)
			return n, multicast.ErrNotReady
		}
		if c.err != nil {
			err, c.err = c.err, nil
			return n, err
		}
		c.used = time.Now()
		n += copy(p[n:], c.data[at-c.from:])
		if f.file != nil && f.file.cached == nil && len(c.data) == chunkSize {
			f.startLoad(c.from+chunkSize, false)
		}
	}
	return n, nil
}

func (c *chunk) isExpired() bool { return !c.loading && time.Since(c.used) > chunkTTL }

// chunkAt returns the chunk that contains the offset at, is loading it, or has failed to load it. It returns nil if
// there is none. The caller must hold mu.
func (f *ReadAhead) chunkAt(at int64) *chunk {
	var loading *chunk
	for _, c := range f.chunks {
		switch {
		case at < c.from:
		case at < c.from+int64(len(c.data)), at == c.from && c.err != nil:
			return c
		case at < c.from+chunkSize && c.loading:
			loading = c
		}
	}
	return loading
}

// startLoad starts loading the chunk at the offset at, unless it is already loaded or loading. missed distinguishes a
// cache miss from a prefetch. Only a miss reports its failure, because a prefetch may simply have reached the end of a
// file that is still growing. The caller must hold mu.
func (f *ReadAhead) startLoad(at int64, missed bool) {
	loading := 0
	for _, c := range f.chunks {
		if c.loading {
			loading++
		}
		isOpening := f.file == nil && c.loading
		if isOpening || c.from == at && !missed {
			c.used = time.Now()
			return
		}
	}
	if loading == maxLoads || f.chunkAt(at) != nil || time.Now().Before(f.retryAt) {
		return
	}
	c := &chunk{from: at, loading: true}
	f.chunks = append(f.chunks, c)
	go f.load(c, f.file, missed)
}

// load fills a chunk, and opens the file first if it is nil.
func (f *ReadAhead) load(c *chunk, file *openedFile, missed bool) {
	var data []byte
	var err error
	isFresh := file == nil
	if isFresh {
		file, err = f.reopen(c.from)
	}
	if err == nil {
		data, err = file.readChunk(c.from)
	}

	f.mu.Lock()
	c.loading, c.data, c.used = false, data, time.Now()
	failed := len(data) == 0 && missed
	// A file that was opened earlier may have been replaced since. So only a fresh file's failure is reported.
	if failed && isFresh {
		c.err, f.retryAt = cmp.Or(err, io.EOF), time.Now().Add(reopenDelay)
	}
	isStale := failed && file != nil && f.file == file
	if isStale {
		f.file = nil
	}
	f.mu.Unlock()
	if isStale {
		file.release()
	}
}

func (file *openedFile) readChunk(at int64) ([]byte, error) {
	data := make([]byte, chunkSize)
	n, err := file.ReadAt(data, at)
	if n == chunkSize && file.cached != nil {
		// Warm the page cache. An error here recurs when that part of the file is needed.
		_, _ = io.Copy(io.Discard, io.NewSectionReader(file, at+chunkSize, pageCacheWarmUp))
	}
	return data[:n], err
}

func (f *ReadAhead) reopen(at int64) (*openedFile, error) {
	file, release, err := f.open(at)
	if err != nil {
		return nil, err
	}
	opened := &openedFile{ReaderAt: file, release: release}
	if file, isOneFile := file.(*os.File); isOneFile {
		if _, blocks := readCached(file, make([]byte, 1), at); !blocks {
			opened.cached = file
		}
	}
	f.mu.Lock()
	closed := f.closed
	if !closed {
		f.file = opened
	}
	f.mu.Unlock()
	if closed {
		release()
		return nil, os.ErrClosed
	}
	return opened, nil
}

// Close releases the file, which may block.
func (f *ReadAhead) Close() error {
	f.mu.Lock()
	file := f.file
	f.file, f.chunks, f.closed = nil, nil, true
	f.mu.Unlock()
	if file != nil {
		file.release()
	}
	return nil
}
