package receive

import (
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

func TestSubscribeDoesNotWaitToGiveBackALease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := video.Manifest{ID: "v", Size: 1e6, Rate: 1e6, BlockSize: 8 * video.PacketSize}
		r := New(Config{Video: m, Log: slog.New(slog.DiscardHandler)})
		var released atomic.Bool
		lease := &upstream.Lease{Lease: wire.Lease{Stream: &wire.Stream{OnDemand: true}}, Release: func() {
			time.Sleep(time.Second)
			released.Store(true)
		}}

		breaker := NewBreaker()
		breaker.Trip()
		began := time.Now()
		r.Subscribe(Upstream{Breaker: breaker}, lease)
		if waited := time.Since(began); waited > 0 {
			t.Errorf("it waited for %v", waited)
		}
		if time.Sleep(2 * time.Second); !released.Load() {
			t.Error("the lease is still held")
		}
	})
}
