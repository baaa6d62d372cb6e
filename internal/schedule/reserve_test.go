package schedule

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

func TestTheReserveGrowsWithTheVideo(t *testing.T) {
	const s = time.Second
	for length, want := range map[time.Duration]struct{ quick, slow time.Duration }{
		20 * s:          {s, s},
		40 * s:          {5 * s, s},
		70 * s:          {10 * s, s},
		5 * time.Minute: {10 * s, 5 * s},
		2 * time.Hour:   {10 * s, 10 * s},
	} {
		m := testVideo(length, 2e6)
		quick, slow := video.InHand+QuickReserve(m).Extra, video.InHand+SlowReserve(m).Extra
		if quick != want.quick || slow != want.slow {
			t.Errorf("a video of %v comes to have %v in hand, or %v slowly; want %v", length, quick, slow, want)
		}
	}
}

func drawReserve(t *rapid.T, m video.Manifest) Reserve {
	return rapid.SampledFrom([]Reserve{QuickReserve(m), SlowReserve(m)}).Draw(t, "reserve")
}

func TestAReserveIsBuiltSteadilyAndThenKept(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := testVideo(drawDuration(t, "length", 3*time.Minute, time.Hour), units.Rate(rapid.Int64Range(5e5, 5e7).Draw(t, "rate")))
		from := m.RoundDown(m.Rate.In(drawDuration(t, "start", 0, time.Minute)))
		reserve := drawReserve(t, m)
		plain, reserving := PlayingFrom(m, from, epoch), Reserving(m, from, epoch, reserve)

		after := drawDuration(t, "after", 0, 100*time.Second)
		gained := m.Rate.Time((reserving.Next(epoch.Add(after)) - plain.Next(epoch.Add(after))).Offset())
		want := time.Duration(float64(reserve.Extra) * min(1, after.Seconds()/reserve.BuildUp.Seconds()))
		if (gained - want).Abs() > 3*m.Rate.Time(video.PacketSize) {
			t.Fatalf("after %v the gain is %v; want %v", after, gained, want)
		}
	})
}

func TestStepsStayWithinHalfABlockOfTheNeed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := testVideo(drawDuration(t, "length", time.Minute, 12*time.Minute), 2e6)
		need, lasts := Reserving(m, 0, epoch, drawReserve(t, m)), m.Rate.Time(m.BlockSize)
		next := video.Block(rapid.IntRange(0, 200).Draw(t, "first"))
		for _, s := range InSteps(m, need, span.Of(next, m.Blocks())) {
			for b := s.Blocks.From; b < s.Blocks.To; b++ {
				off := s.Due.Add(time.Duration(b-s.Blocks.From) * lasts).Sub(need.Due(m.BlockPackets(b).From))
				if b != next || off.Abs() > lasts/2+time.Millisecond {
					t.Fatalf("block %d comes in the place of %d, %v from its need", b, next, off)
				}
				next++
			}
		}
		if next != m.Blocks() {
			t.Fatalf("the steps end at block %d of %d", next, m.Blocks())
		}
	})
}
