package live

import (
	"os"
	"sync"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/disk"
)

// stillOpen is how long the recording of an event that has ended stays open after its last use. So those who are still
// watching play on if it is renamed or removed.
const stillOpen = time.Minute

// recording is an event's file, for reading. Its methods may be called from any goroutine.
type recording struct {
	mu     sync.Mutex      // guards what follows
	file   *disk.ReadAhead // nil while it is closed
	users  int
	idle   *time.Timer              // nil until it may be closed
	reopen func() (*os.File, error) // nil while it cannot be opened again
}

// use returns the file, which stays open until done is called.
func (r *recording) use() (file *disk.ReadAhead, done func(), err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.file == nil && r.reopen == nil {
		return nil, nil, daemon.ErrGone
	}
	if r.file == nil {
		opened, err := r.reopen()
		if err != nil {
			return nil, nil, err
		}
		r.file = disk.NewReadAhead(opened)
	}
	r.users++
	return r.file, sync.OnceFunc(r.done), nil
}

func (r *recording) done() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.users--
	if r.reopen != nil {
		r.idle.Reset(stillOpen)
	}
}

// closeWhenIdle has the file open from now on only while it is needed.
func (r *recording) closeWhenIdle(reopen func() (*os.File, error)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reopen = reopen
	r.idle = time.AfterFunc(stillOpen, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.users == 0 {
			r.closeFile()
		}
	})
}

// close is for good. Any reads that are under way fail.
func (r *recording) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reopen != nil {
		r.idle.Stop()
		r.reopen = nil
	}
	r.closeFile()
}

// closeFile is called with mu held.
func (r *recording) closeFile() {
	if r.file != nil {
		r.file.Close()
		r.file = nil
	}
}
