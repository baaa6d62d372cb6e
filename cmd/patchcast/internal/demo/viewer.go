package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"patchcast/client"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// viewer plays a video, and compares the bytes that it receives with the original file.
type viewer struct {
	video        video.Manifest
	site         int
	arrivalDelay time.Duration
	wantBytes    units.Bytes
	startsOver   bool // play an event from its beginning

	got atomic.Int64
	// report and err are valid once watch has returned.
	report client.Report
	err    error
}

func (v *viewer) watch(ctx context.Context, proxy, path string, log *slog.Logger) {
	wait.For(ctx, v.arrivalDelay)
	if v.err = context.Cause(ctx); v.err == nil {
		v.err = v.play(ctx, proxy, path, log)
	}
}

func (v *viewer) play(ctx context.Context, proxy, path string, log *slog.Logger) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	c, err := client.New(client.Config{Proxy: proxy, Log: log})
	if err != nil {
		return err
	}
	defer c.Close()
	viewing, err := c.Play(ctx, v.video.ID, client.Options{FromStart: v.startsOver})
	if err != nil {
		return err
	}
	defer viewing.Close()
	defer func() { v.report = viewing.Report() }()

	got := make([]byte, 32<<10)
	want := make([]byte, 32<<10)
	for left := int(v.wantBytes); left > 0; left = int(v.wantBytes) - int(v.got.Load()) {
		n, err := io.ReadFull(viewing, got[:min(left, len(got))])
		if err != nil {
			return err
		}
		if v.video.Live && v.got.Load() == 0 {
			if err := seekTo(file, got[:n]); err != nil {
				return err
			}
		}
		if _, err := io.ReadFull(file, want[:n]); err != nil {
			return err
		}
		if !bytes.Equal(got[:n], want[:n]) {
			return errors.New("its bytes differ from the file's")
		}
		v.got.Add(int64(n))
	}
	return nil
}

// seekTo moves file to where a viewer joined the event, by searching for first, the first bytes that the viewer read.
func seekTo(file *os.File, first []byte) error {
	window := make([]byte, clipRate.In(watchTime))
	for from := int64(0); ; from += int64(len(window) - len(first)) {
		n, err := file.ReadAt(window, from)
		if at := bytes.Index(window[:n], first); at >= 0 {
			_, err = file.Seek(from+int64(at), io.SeekStart)
			return err
		} else if err != nil {
			return fmt.Errorf("its first bytes are not in the file: %w", err)
		}
	}
}
