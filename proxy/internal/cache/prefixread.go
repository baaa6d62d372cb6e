package cache

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
	"patchcast/multicast"
)

// A prefix can shrink, or be damaged from outside, during any read. So a reader takes what it gets and finds the rest
// elsewhere. If it gets less than it should, the record is corrected and the filler fetches the loss again.

// copy writes as much of the start of a range as the prefix holds. An error is the writer's, or the disk's.
func (s *prefixStore) copy(w io.Writer, m video.Manifest, r byterange.Range) (units.Bytes, error) {
	r.To = min(r.To, s.held(m.Version))
	if r.Empty() {
		return 0, nil
	}
	var n units.Bytes
	file, done, err := s.files.open(s.path(m.Version, ".data"))
	if err == nil {
		defer done()
		n, err = byterange.Copy(w, file, r)
	}
	if isDamage(err) {
		s.dropDamaged(m, r.From+n)
		return n, nil
	}
	return n, err
}

// modified returns when a prefix's file last changed, or zero if there is none.
func (s *prefixStore) modified(m video.Manifest) time.Time {
	info, err := os.Stat(s.path(m.Version, ".data"))
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

// hashes returns a page, if the prefix reaches into it.
func (s *prefixStore) hashes(m video.Manifest, p video.Page) (video.Hashes, bool) {
	if m.PageBytes(p).To > s.get(m.Version).hashBytes() {
		return nil, false
	}
	list, err := os.Open(s.path(m.Version, ".hashes"))
	if err == nil {
		defer list.Close()
		var page video.Hashes
		page, err = m.ReadPage(list, p)
		if err == nil {
			return page, true
		}
	}
	if isDamage(err) {
		s.dropDamaged(m, pageStart(m, p))
	}
	return nil, false
}

// recheck reports whether the prefix holds a block that matches its hash, and cuts it before one that does not.
func (s *prefixStore) recheck(m video.Manifest, b video.Block) (sound bool) {
	var data bytes.Buffer
	at := m.BlockBytes(b)
	page, ok := s.hashes(m, b.Page())
	if n, err := s.copy(&data, m, at); !ok || err != nil || n < at.Len() {
		return false // and where that was damage, it has been mended
	}
	sound = page.Match(b, data.Bytes())
	if !sound {
		s.dropDamaged(m, at.From)
	}
	return sound
}

// isDamage tells a fault of the cache from one of the moment, such as a lack of descriptors.
func isDamage(err error) bool {
	faults := []error{fs.ErrNotExist, io.EOF, io.ErrUnexpectedEOF, syscall.EACCES, syscall.EIO, syscall.EISDIR}
	return slices.ContainsFunc(faults, func(fault error) bool { return errors.Is(err, fault) })
}

func pageStart(m video.Manifest, p video.Page) units.Bytes {
	return m.BlockBytes(video.Block(p) * video.PageBlocks).From
}

// dropDamaged drops a prefix from an offset that could not be read, unless a new plan has done so already.
func (s *prefixStore) dropDamaged(m video.Manifest, at units.Bytes) {
	if s.held(m.Version) > at {
		s.log.Warn(
			"the cache is damaged; that part is dropped, and will be fetched again",
			"video",
			m.ID,
			"from_byte",
			int64(at),
		)
		s.shrink(m.Version, at)
	}
}

// PrefixReader reads one prefix for a stream, and keeps its file open.
type PrefixReader struct {
	store   *prefixStore
	video   video.Manifest
	mending atomic.Bool

	mu     sync.Mutex // guards file and closed, as a last read can overlap the close
	file   *disk.ReadAhead
	closed bool
}

// ReadAt reads as much as the prefix holds, and does not wait for the disk.
func (r *PrefixReader) ReadAt(p []byte, off int64) (n int, err error) {
	want := int(min(units.Bytes(len(p)), r.store.held(r.video.Version)-units.Bytes(off)))
	r.mu.Lock()
	defer r.mu.Unlock()
	if want > 0 && !r.closed {
		n, err = r.read(p[:want], off)
	}
	if n < len(p) && !errors.Is(err, multicast.ErrNotReady) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (r *PrefixReader) read(p []byte, off int64) (n int, err error) {
	if r.file != nil {
		n, err = r.file.ReadAt(p, off)
		if err == nil || errors.Is(err, multicast.ErrNotReady) {
			return n, err
		}
		r.file.Close() // it may have been removed and made anew
		r.file = nil
	}
	file, err := os.Open(r.store.path(r.video.Version, ".data"))
	if err == nil {
		r.file = disk.NewReadAhead(file)
		n, err = r.file.ReadAt(p, off)
	}
	if isDamage(err) && r.mending.CompareAndSwap(false, true) {
		go func() { // since that waits for the disk
			r.store.dropDamaged(r.video, units.Bytes(off)+units.Bytes(n))
			r.mending.Store(false)
		}()
	}
	return n, err
}

// Close closes the file.
func (r *PrefixReader) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	if r.file != nil {
		r.file.Close()
	}
}
