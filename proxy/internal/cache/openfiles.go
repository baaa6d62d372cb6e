package cache

import (
	"os"
	"sync"
	"time"
)

// keptOpen is how long an open file is used again. After that its name is looked up anew, in case it has been removed
// or replaced from outside.
const keptOpen = time.Second

// openFiles saves opening a file for every range. The zero openFiles is ready, and safe for any number of goroutines.
type openFiles struct {
	mu     sync.Mutex // guards byPath, and the users of each
	byPath map[string]*openFile
}

type openFile struct {
	*os.File
	users int // being in byPath counts as one
}

// open returns a file that others share, so it must be read only at offsets.
func (fs *openFiles) open(path string) (file *os.File, done func(), err error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.byPath[path]
	if f == nil {
		if file, err = os.Open(path); err != nil {
			return nil, nil, err
		}
		f = &openFile{File: file, users: 1}
		if fs.byPath == nil {
			fs.byPath = make(map[string]*openFile)
		}
		fs.byPath[path] = f
		time.AfterFunc(keptOpen, func() { fs.forget(path) })
	}
	f.users++
	return f.File, func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		f.release()
	}, nil
}

// forget has a file opened anew the next time.
func (fs *openFiles) forget(path string) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.byPath[path]; f != nil {
		delete(fs.byPath, path)
		f.release()
	}
}

func (f *openFile) release() {
	if f.users--; f.users == 0 {
		f.Close()
	}
}
