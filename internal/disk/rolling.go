package disk

import (
	"errors"
	"io"
	"os"
	"slices"
	"sort"
	"sync"
)

// ErrForgotten is the error of reading what a [Rolling] has forgotten.
var ErrForgotten = errors.New("that part of the channel is no longer kept")

// Part is one of the files of a [Rolling]. It has the bytes from the offset From up to the next part.
type Part struct {
	*os.File
	From int64
}

// Rolling is a file that grows at its end and forgets its beginning. It consists of about rollingParts real files,
// which works on every file system, as punching holes does not. It is safe for concurrent use.
type Rolling struct {
	create func(from int64) (*os.File, error)

	mu    sync.Mutex // guards the fields below, and is never held during I/O
	parts []Part     // never empty, and replaced rather than changed
	end   int64
}

const rollingParts, minPartSize = 8, 64 << 10

// NewRolling returns a file that has the given parts, at least one, and ends at the offset end. create makes the file
// for a new part.
func NewRolling(parts []Part, end int64, create func(from int64) (*os.File, error)) *Rolling {
	return &Rolling{create: create, parts: parts, end: end}
}

// ReadAt implements io.ReaderAt.
func (r *Rolling) ReadAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	parts := r.parts
	r.mu.Unlock()
	return r.each(parts, p, off, (*os.File).ReadAt)
}

// WriteAt implements io.WriterAt. It discards what belongs to the part that has been forgotten.
func (r *Rolling) WriteAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	parts := r.parts
	r.end = max(r.end, off+int64(len(p)))
	r.mu.Unlock()
	skip := int(max(0, min(parts[0].From-off, int64(len(p)))))
	n, err := r.each(parts, p[skip:], off+int64(skip), (*os.File).WriteAt)
	if errors.Is(err, ErrForgotten) {
		return len(p), nil
	}
	return skip + n, err
}

// each reads or writes p at an offset, part by part.
func (r *Rolling) each(
	parts []Part, p []byte, off int64, transfer func(*os.File, []byte, int64) (int, error),
) (done int, err error) {
	for done < len(p) && err == nil {
		at, rest := off+int64(done), p[done:]
		next := sort.Search(len(parts), func(i int) bool { return parts[i].From > at })
		if next == 0 {
			return done, ErrForgotten
		} else if next < len(parts) {
			rest = rest[:min(int64(len(rest)), parts[next].From-at)]
		}
		var n int
		n, err = transfer(parts[next-1].File, rest, at-parts[next-1].From)
		if done += n; err != nil && !errors.Is(err, io.EOF) && at < r.From() {
			err = ErrForgotten // the part has been closed meanwhile
		}
	}
	return done, err
}

// From returns the offset of the first byte that is kept.
func (r *Rolling) From() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.parts[0].From
}

// Forget closes the parts that end at or before an offset, and returns them so that the caller can remove their files.
// Calls must not overlap with each other or, if the parts are named by their offsets, with writes.
func (r *Rolling) Forget(before int64) (forgotten []Part, err error) {
	r.mu.Lock()
	last, end := r.parts[len(r.parts)-1], r.end
	r.mu.Unlock()
	var next *os.File
	if end-last.From >= max(minPartSize, (end-before)/rollingParts) {
		if next, err = r.create(end); err != nil {
			return nil, err
		}
	}

	r.mu.Lock()
	if next != nil {
		r.parts = append(slices.Clip(r.parts), Part{File: next, From: r.end})
	}
	kept := max(0, sort.Search(len(r.parts), func(i int) bool { return r.parts[i].From > before })-1)
	forgotten, r.parts = r.parts[:kept], slices.Clone(r.parts[kept:])
	r.mu.Unlock()
	return forgotten, forEach(forgotten, (*os.File).Close)
}

// Sync commits the newest parts to the disk. A caller that syncs between calls of Forget has then synced all.
func (r *Rolling) Sync() error {
	r.mu.Lock()
	parts := r.parts
	r.mu.Unlock()
	return forEach(parts[max(0, len(parts)-2):], (*os.File).Sync)
}

// Close closes every part.
func (r *Rolling) Close() error {
	r.mu.Lock()
	parts := r.parts
	r.mu.Unlock()
	return forEach(parts, (*os.File).Close)
}

func forEach(parts []Part, do func(*os.File) error) (err error) {
	for _, part := range parts {
		err = errors.Join(err, do(part.File))
	}
	return err
}
