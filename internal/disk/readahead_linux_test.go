package disk

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"patchcast/multicast"
)

func TestAColdFileIsLoadedAndNotWaitedFor(t *testing.T) {
	data := make([]byte, 20<<20)
	rand.NewChaCha8([32]byte{}).Read(data)
	file, err := os.Create(filepath.Join(t.TempDir(), "cold"))
	if err == nil {
		_, err = file.Write(data)
	}
	if err := errors.Join(err, file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)); err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	f := NewReadAhead(func(int64) (io.ReaderAt, func(), error) { return file, func() {}, nil })
	defer f.Close()

	var got []byte
	buf, refusals := make([]byte, 60_000), 0
	for err == nil {
		var n int
		n, err = f.ReadAt(buf, int64(len(got)))
		if got = append(got, buf[:n]...); errors.Is(err, multicast.ErrNotReady) {
			refusals, err = refusals+1, nil
			time.Sleep(time.Millisecond)
		}
	}
	if !errors.Is(err, io.EOF) || !bytes.Equal(got, data) {
		t.Errorf("%d bytes, %v", len(got), err)
	}
	if _, unsupported := readCached(file, buf, 0); unsupported {
		t.Skip("this file system cannot read without waiting")
	} else if refusals < 2 {
		t.Errorf("%d reads were put off", refusals)
	}
}

// readEventually polls as the pacer does.
func readEventually(f *ReadAhead, p []byte, off int64) error {
	for {
		if _, err := f.ReadAt(p, off); !errors.Is(err, multicast.ErrNotReady) {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

func TestAFileThatWasMadeAgainIsNotTakenToBeDamaged(t *testing.T) {
	path, data := filepath.Join(t.TempDir(), "prefix"), bytes.Repeat([]byte("x"), 4*chunkSize)
	f := NewReadAhead(func(int64) (io.ReaderAt, func(), error) {
		file, err := os.Open(path)
		return file, func() { file.Close() }, err
	})
	defer f.Close()
	buf := make([]byte, 10)
	err := errors.Join(
		os.WriteFile(path, data, 0o644), readEventually(f, buf, 0),
		os.Truncate(path, 0), os.Remove(path),
		os.WriteFile(path, data, 0o644), readEventually(f, buf, 3*chunkSize),
	)
	if err != nil {
		t.Error(err)
	}
}

func TestAStalledDiskHoldsOnlyAFewThreads(t *testing.T) {
	f := NewReadAhead(nil)
	f.file = &openedFile{release: func() {}}
	defer f.Close()
	for i := range int64(maxLoads) {
		f.chunks = append(f.chunks, &chunk{from: i * chunkSize, loading: true}) // these loads never end
	}
	for i := range int64(100) {
		if _, err := f.ReadAt(make([]byte, 10), i*chunkSize); !errors.Is(err, multicast.ErrNotReady) || len(f.chunks) != maxLoads {
			t.Fatalf("%d loads have been started: %v", len(f.chunks), err)
		}
	}
}
