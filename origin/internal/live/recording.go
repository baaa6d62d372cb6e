package live

import (
	"sync"
	"time"

	"patchcast/internal/daemon"
)

// idleTimeout is how long the recording of an ended event stays open after its last use. While it is open, remaining
// viewers play on even if the file is renamed or removed.
const idleTimeout = time.Minute

// recording is an event's file, shared by its readers. It is safe for concurrent use.
type recording struct {
	// mu guards the fields below. It is held while the file is reopened, so only a caller that is about to read the
	// disk may take it.
	mu     sync.Mutex
	file   medium // nil while it is closed
	users  int
	idle   *time.Timer            // nil until the event has ended
	reopen func() (medium, error) // nil while the file cannot be opened again
}

// acquire returns the file, which stays open until release is called.
func (r *recording) acquire() (file medium, release func(), err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.file == nil && r.reopen == nil {
		return nil, nil, daemon.ErrGone
	}
	if r.file == nil {
		if r.file, err = r.reopen(); err != nil {
			return nil, nil, err
		}
	}
	r.users++
	return r.file, sync.OnceFunc(r.release), nil
}

func (r *recording) release() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.users--
	if r.reopen != nil {
		r.idle.Reset(idleTimeout)
	}
}

// closeWhenIdle makes the recording close its file when nobody reads it, and reopen it on demand.
func (r *recording) closeWhenIdle(reopen func() (medium, error)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reopen = reopen
	r.idle = time.AfterFunc(idleTimeout, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.users == 0 {
			r.closeFile()
		}
	})
}

// close closes the file for good. Reads that are under way fail.
func (r *recording) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reopen != nil {
		r.idle.Stop()
		r.reopen = nil
	}
	r.closeFile()
}

// The caller of closeFile must hold mu.
func (r *recording) closeFile() {
	if r.file != nil {
		r.file.Close()
		r.file = nil
	}
}
