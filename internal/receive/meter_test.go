package receive

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/video"
)

// isEverHeavy feeds a meter a minute of a stream of 200 packets a second, of which isLost picks the lost ones.
func isEverHeavy(isLost func(packet int) bool) bool {
	var m Meter
	var totals Totals
	now, inGap := time.Unix(0, 0), video.Packet(0)
	for packet := range 12_000 {
		switch {
		case isLost(packet):
			inGap++
		case inGap > 0: // a gap shows only when the next packet arrives
			totals.Lost, totals.Gaps, inGap = totals.Lost+inGap, totals.Gaps+1, 0
			fallthrough
		default:
			totals.Multicast += video.PacketSize
		}
		if packet%40 == 0 {
			now = now.Add(MeterInterval)
			if m.Observe(totals, false, now); m.LosesHeavily() {
				return true
			}
		}
	}
	return false
}

func TestOnlyLastingLossOfBurstsIsHeavy(t *testing.T) {
	random := func(loss float64) func(int) bool {
		r := rand.New(rand.NewPCG(1, 2))
		return func(int) bool { return r.Float64() < loss }
	}
	for name, c := range map[string]struct {
		isLost  func(int) bool
		isHeavy bool
	}{
		"a tenth at random":         {random(0.1), false},
		"a quarter at random":       {random(0.25), false},
		"most at random":            {random(0.6), true},
		"an outage":                 {func(p int) bool { return p > 1000 && p < 2000 }, false},
		"the last of each burst":    {func(p int) bool { return p%16 == 15 }, false},
		"the quarter of each burst": {func(p int) bool { return p%16 >= 12 }, true},
	} {
		if got := isEverHeavy(c.isLost); got != c.isHeavy {
			t.Errorf("losing %s is heavy: %v", name, got)
		}
	}
}

func TestABreakerStaysOpenLongerEachTimeThatItTripsSoon(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBreaker()
		for i, c := range []struct{ closedFor, openFor time.Duration }{
			{0, minOpen}, {time.Second, 2 * minOpen}, {time.Second, 4 * minOpen}, {time.Minute, minOpen},
		} {
			time.Sleep(c.closedFor)
			b.Trip()
			began := time.Now()
			for !b.Reset() {
				time.Sleep(MeterInterval)
			}
			if time.Since(began) != c.openFor || b.IsTripped() {
				t.Errorf("trip %d has lasted %v; want %v", i, time.Since(began), c.openFor)
			}
		}
	})
}
