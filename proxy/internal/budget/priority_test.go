package budget

import (
	"cmp"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

func newTestLink(limit units.Rate) *Link {
	return New(Config{Rate: limit, Multicast: multicast.NewReceiver(multicast.ReceiverConfig{}), Log: slog.New(slog.DiscardHandler)})
}

// viewerOf returns a viewer who starts a ten-minute video now, at a site that holds none of it.
func viewerOf(id string, rate units.Rate) Viewer {
	m := video.Manifest{
		ID: id, Version: video.Version(id), Rate: rate, Seconds: 600, Size: rate.In(10 * time.Minute), BlockSize: video.BlockSizeFor(rate),
	}
	v := Viewer{Who: id, Video: m, Curve: video.SteadyCurve(m), Started: time.Now()}
	v.Holds = func(video.Manifest, video.Block) bool { return false }
	if strings.HasPrefix(id, "event") {
		v.Edge = video.NewEdge()
	}
	return v
}

func TestStandingIsByViewersForEachBitAndThenByAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newTestLink(10e6)
		arrivals := []Viewer{
			viewerOf("older", 1.2e6), viewerOf("newer", 1e6), viewerOf("large", 5e6), viewerOf("small", 0.3e6),
			viewerOf("shared", 2e6), viewerOf("event", 3e6),
		}
		for range 19 {
			follower := viewerOf("shared", 2e6)
			follower.Shares = true
			arrivals = append(arrivals, follower)
		}
		for _, v := range arrivals {
			v.HasBegun = true
			if _, err := l.Claim(v); err != nil {
				t.Fatal(err)
			}
		}
		l.rank(time.Now())

		var got []string
		for _, c := range slices.SortedFunc(slices.Values(l.claims), func(a, b *Claim) int { return cmp.Compare(a.priority, b.priority) }) {
			if c.leads() {
				got = append(got, c.Who)
			}
		}
		if want := []string{"event", "shared", "small", "older", "newer", "large"}; !slices.Equal(got, want) {
			t.Errorf("%v; want %v", got, want)
		}
	})
}

func TestAFollowerTakesOverWhenTheLeaderLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newTestLink(3e6)
		leader, _ := l.Claim(viewerOf("v", 2e6))
		follower := viewerOf("v", 2e6)
		follower.Shares = true
		if _, err := l.Claim(follower); err != nil {
			t.Fatal(err)
		}
		leader.Release()
		if _, err := l.Claim(viewerOf("other", 2e6)); !wire.IsFull(err) {
			t.Errorf("a viewer who does not fit beside the follower: %v", err)
		}
	})
}

func TestAClaimNeedsWhatItsCurveSays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The second of ten minutes takes 2 Mb/s, and the others 0.1.
		busyOnce := viewerOf("v", 1.2e6)
		busyOnce.Curve = video.Curve{Step: 60, Offsets: []units.Bytes{0, 750e3}}
		for i := range units.Bytes(9) {
			busyOnce.Curve.Offsets = append(busyOnce.Curve.Offsets, 15.75e6+i*750e3)
		}
		busyOnce.Video.Size = 21.75e6

		l := newTestLink(3e6)
		for _, c := range []struct {
			after time.Duration
			fits  bool
		}{{0, true}, {10 * time.Second, false}, {time.Minute, true}} {
			time.Sleep(c.after)
			busyOnce.Started = time.Now()
			if _, err := l.Claim(busyOnce); (err == nil) != c.fits {
				t.Errorf("a viewer who comes %v after the last: %v", c.after, err)
			}
		}
	})
}
