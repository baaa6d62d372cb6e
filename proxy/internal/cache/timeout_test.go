package cache

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/wire/upstream"
	"patchcast/proxy/internal/store"
)

// trickling is a fake origin that is slow to return hashes.
type trickling struct{ Origin }

const trickleTime = 2 * upstream.AnswerWithin

func (trickling) Hashes(ctx context.Context, _ video.Manifest, _ video.Page) (video.Hashes, error) {
	select {
	case <-time.After(trickleTime):
		return video.Hashes("a page"), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type slowLink struct {
	store.Origin
	err error
}

func (l slowLink) WhySlow(video.Manifest) error { return l.err }

func TestOnlyAClientsWaitForTheOriginIsEnded(t *testing.T) {
	slow := errors.New("the link is slow")
	for name, test := range map[string]struct {
		reader func(*Cache) Reader
		took   time.Duration
		err    error
	}{
		"a client":  {(*Cache).ForClient, upstream.AnswerWithin, slow},
		"a browser": {(*Cache).ForBrowser, trickleTime, nil},
		"a relay":   {(*Cache).ForRelay, trickleTime, nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			c, err := Open(Config{
				Dir: t.TempDir(), Memory: 1 << 20, Origin: trickling{}, Log: slog.New(slog.DiscardHandler),
				OriginUp: func() bool { return true }, Link: slowLink{err: slow},
			})
			if err != nil {
				t.Fatal(err)
			}
			defer c.Close()
			m := video.Manifest{ID: "v", Version: "a", Size: video.PacketSize, BlockSize: video.PacketSize}
			began := time.Now()
			_, err = test.reader(c).Hashes(t.Context(), m, 0)
			if took := time.Since(began); took != test.took || !errors.Is(err, test.err) {
				t.Errorf("%s waited %v: %v", name, took, err)
			}
		})
	}
}
