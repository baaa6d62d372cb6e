package disk

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"testing"
)

func TestARollingFileHasWhatItKeepsAndLittleMore(t *testing.T) {
	random, dir := rand.NewChaCha8([32]byte{}), t.TempDir()
	create := func(int64) (*os.File, error) { return os.CreateTemp(dir, "") }
	first, err := create(0)
	if err != nil {
		t.Fatal(err)
	}
	const start, keeps = 1000, 1 << 20
	r, all := NewRolling([]Part{{File: first, From: start}}, start, create), make([]byte, start)
	defer r.Close()
	for pick := rand.New(random); len(all) < 8*keeps; {
		// The later half is written first, as packets may be.
		from := len(all)
		all = append(all, make([]byte, 2+pick.IntN(40_000))...)
		_, _ = random.Read(all[from:])
		middle := (from + len(all)) / 2
		_, laterErr := r.WriteAt(all[middle:], int64(middle))
		_, forgetErr := r.Forget(int64(len(all) - keeps))
		_, earlierErr := r.WriteAt(all[from:middle], int64(from))

		at := max(start, len(all)-1-pick.IntN(keeps))
		got := make([]byte, 1+pick.IntN(len(all)-at))
		_, readErr := r.ReadAt(got, int64(at))
		if err := errors.Join(laterErr, forgetErr, earlierErr, readErr); err != nil || !bytes.HasPrefix(all[at:], got) {
			t.Fatalf("%d bytes at %d are wrong: %v", len(got), at, err)
		}
		if kept := len(all) - int(r.From()); kept > keeps*5/4 {
			t.Fatalf("it keeps %d bytes", kept)
		}
	}
	if _, err := r.ReadAt(make([]byte, 10), r.From()-1); !errors.Is(err, ErrForgotten) {
		t.Errorf("reading what is forgotten: %v", err)
	}
}
