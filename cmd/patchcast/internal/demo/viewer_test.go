package demo

import (
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func TestAViewerIsFoundAnywhereInAnEvent(t *testing.T) {
	window := int64(clipRate.In(watchTime))
	data, path := make([]byte, 3*window), filepath.Join(t.TempDir(), "event")
	rand.NewChaCha8([32]byte{}).Read(data)
	if err := os.WriteFile(path, data, 0o644); err != nil {
		t.Fatal(err)
	}
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for _, want := range []int64{0, window - 10, 3*window - 100} {
		err := seekTo(file, data[want:want+100])
		if at, _ := file.Seek(0, io.SeekCurrent); err != nil || at != want {
			t.Errorf("a viewer at %d is found at %d: %v", want, at, err)
		}
	}
	if seekTo(file, make([]byte, 100)) == nil {
		t.Error("bytes are found that the file lacks")
	}
}
