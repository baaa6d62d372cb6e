package schedule

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

const step = 50 * time.Millisecond

var epoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

func testVideo(length time.Duration, rate units.Rate) video.Manifest {
	size := rate.In(length)
	return video.Manifest{
		Size: size, Seconds: length.Seconds(), Rate: rate, Head: min(size, rate.In(video.InHand)), BlockSize: video.BlockSizeFor(rate),
	}
}

func drawDuration(t *rapid.T, label string, lo, hi time.Duration) time.Duration {
	return time.Duration(rapid.Int64Range(lo.Milliseconds(), hi.Milliseconds()).Draw(t, label)) * time.Millisecond
}

// receive simulates one reception in fixed time steps. It returns when each packet arrived, and how many packets were
// repaired. It fails the test if the receiver ever uses more than two channels of bandwidth.
func receive(t *rapid.T, r *Reception, now time.Time, sent Stream, lost func(video.Packet, time.Time) bool) (came []time.Time, repaired video.Packet) {
	m, start := r.video, now
	came = make([]time.Time, m.Packets())
	store := func(s span.Span[video.Packet]) (n video.Packet) {
		for hole := range r.Missing(s) {
			for p := hole.From; p < hole.To; p++ {
				came[p] = now
			}
			r.Add(hole)
			n += hole.Len()
		}
		return n
	}
	var patched, streamed video.Packet
	for next := sent.Next(now); !r.Has(r.Need().Packets); now = now.Add(step) {
		for ; next < sent.Next(now); next++ {
			if !lost(next, now) {
				streamed += store(r.Heard(now, span.Of(next, next+1)))
			}
		}
		patched += store(r.Patch(now))
		repaired += store(r.Overdue(now)[0])

		// Apart from the packets needed at the start, each channel runs at the play rate, to within one block.
		channel := video.PacketsIn(m.Rate.In(now.Sub(start))+m.BlockSize) + 1
		if opening := r.need.Next(start) - r.need.Packets.From; patched > opening+channel || streamed+repaired > channel {
			t.Fatalf("after %v: %d packets patched and %d streamed or repaired; a channel carries %d",
				now.Sub(start), patched, streamed+repaired, channel)
		}
		if now.Sub(start) > 2*m.Length()+time.Minute {
			t.Fatal("the reception never ends")
		}
	}
	return came, repaired
}

func checkSchedule(t *rapid.T, lossy bool) {
	m := testVideo(drawDuration(t, "length", 500*time.Millisecond, 40*time.Second),
		units.Rate(rapid.IntRange(100e3, 2e6).Draw(t, "rate")))
	threshold := drawDuration(t, "threshold", 0, m.Length()+5*time.Second)
	prefixes := make([]units.Bytes, rapid.IntRange(1, 3).Draw(t, "proxies"))
	for k := range prefixes {
		prefixes[k] = m.RoundUp(m.Rate.In(drawDuration(t, "prefix", 0, m.Length())))
	}
	multicastSuffix := rapid.Bool().Draw(t, "multicast from the origin")
	drawLoss := func() func(video.Packet, time.Time) bool {
		if !lossy {
			return func(video.Packet, time.Time) bool { return false }
		}
		every := video.Packet(rapid.IntRange(1, 40).Draw(t, "loses one packet in"))
		blackout := epoch.Add(drawDuration(t, "blackout", 0, 40*time.Second))
		return func(p video.Packet, now time.Time) bool {
			return p%every == 0 || now.After(blackout) && now.Sub(blackout) < 3*time.Second
		}
	}

	var cycle Cycle
	var suffix Stream
	var locals []*Stream // each proxy's LAN stream in the current cycle
	now := epoch
	for viewer := range rapid.IntRange(1, 8).Draw(t, "viewers") {
		now = now.Add(drawDuration(t, "gap", 0, 10*time.Second))
		k := rapid.IntRange(0, len(prefixes)-1).Draw(t, "proxy")
		if viewer == 0 || !cycle.Admits(now) {
			cycle = Cycle{Video: m, Opened: now, Threshold: threshold, Margins: RealMargins()}
			locals = make([]*Stream, len(prefixes))
			if multicastSuffix {
				suffix = cycle.Suffix(prefixes[k])
			}
		}
		if locals[k] == nil {
			local := cycle.Local(now)
			relay := NewReception(m, cycle.Relaying().From(max(local.Packets.From, video.PacketsIn(prefixes[k]))))
			relay.Follow(cycle.Margins.Joining(suffix, now))
			ready, repaired := receive(t, relay, now, suffix, drawLoss())
			if repaired > 0 && !lossy {
				t.Fatalf("proxy %d repaired %d packets though none was lost", k, repaired)
			}
			for p, at := range ready {
				if at.After(local.Due(video.Packet(p))) {
					t.Fatalf("proxy %d has packet %d only after its LAN stream is to send it", k, p)
				}
			}
			locals[k] = &local
		}

		r := NewReception(m, PlayingFrom(m, 0, now))
		r.Follow(cycle.Margins.Joining(*locals[k], now))
		came, repaired := receive(t, r, now, *locals[k], drawLoss())
		if repaired > 0 && !lossy {
			t.Fatalf("viewer %d repaired %d packets though none was lost", viewer, repaired)
		}
		for b := range m.Blocks() {
			packets := m.BlockPackets(b)
			whole := slices.MaxFunc(came[packets.From:packets.To], time.Time.Compare)
			if due := now.Add(m.Rate.Time(packets.From.Offset())); whole.After(due) {
				t.Fatalf("viewer %d has block %d %v after it is due", viewer, b, whole.Sub(due))
			}
		}
	}
}

func TestEveryByteComesInTimeOnTwoChannels(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { checkSchedule(t, false) })
}

func TestEveryByteComesInTimeThroughLossAndBlackouts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { checkSchedule(t, true) })
}
