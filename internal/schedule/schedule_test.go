package schedule

import (
	"slices"
	"testing"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

// tenASecond is a 20 s video of ten packets a second, in blocks of three.
var tenASecond = testVideo(20*time.Second, 10*1316*8)

func at(seconds float64) time.Time { return epoch.Add(time.Duration(seconds * float64(time.Second))) }

func TestThePapersCycle(t *testing.T) {
	m := tenASecond
	m.Head = 0
	c := Cycle{Video: m, Opened: epoch, Threshold: 10 * time.Second}

	if s := c.Suffix(60 * video.PacketSize); s.Packets != span.Of[video.Packet](60, 200) || !s.Start.Equal(at(6)) {
		t.Errorf("the suffix is %v from %v; want it to start as the prefix runs out", s.Packets, s.Start.Sub(epoch))
	}
	if s := c.Suffix(m.Size); !s.Packets.Empty() {
		t.Errorf("a whole video in the cache has the suffix %v", s.Packets)
	}
	if s := c.Local(at(3)); s.Packets.From != 30 || !s.Start.Equal(at(3)) {
		t.Errorf("a LAN stream that starts at 3 s sends %v from %v", s.Packets, s.Start.Sub(epoch))
	}
	if !c.Admits(at(10)) || c.Admits(at(10.001)) {
		t.Error("the cycle does not close at its threshold")
	}
	if c.Threshold = time.Hour; c.Admits(at(20)) {
		t.Error("the cycle admits after its streams are over")
	}
}

func following() *Reception {
	r := NewReception(tenASecond, PlayingFrom(tenASecond, 0, epoch))
	r.Add(span.Of[video.Packet](0, 10))
	r.Follow(PlayingFrom(tenASecond, 0, epoch).From(10))
	return r
}

func TestOnlyTheLostPacketIsRepaired(t *testing.T) {
	r := following()
	r.Add(r.Heard(at(0), span.Of[video.Packet](10, 11)))
	r.Add(r.Heard(at(0.1), span.Of[video.Packet](12, 13)))

	if got := slices.Collect(r.Missing(r.Overdue(at(0.12))[0])); got != nil {
		t.Errorf("repairs %v while it may only be out of order", got)
	}
	if got := slices.Collect(r.Missing(r.Overdue(at(0.15))[0])); !slices.Equal(got, []span.Span[video.Packet]{{From: 11, To: 12}}) {
		t.Errorf("repairs %v; want packet 11", got)
	}
}

func TestTheLastPacketIsRepaired(t *testing.T) {
	r := following()
	r.Add(r.Heard(at(18.8), span.Of[video.Packet](10, 199)))
	if got := slices.Collect(r.Missing(r.Overdue(at(19.25))[0])); !slices.Equal(got, []span.Span[video.Packet]{{From: 199, To: 200}}) {
		t.Errorf("repairs %v; want packet 199", got)
	}
}

func TestAnIndexFromTheFutureIsIgnored(t *testing.T) {
	r := following()
	if got := r.Heard(at(1), span.Of[video.Packet](150, 151)); !got.Empty() {
		t.Errorf("accepted %v", got)
	}
	if got := r.Silent(at(3)); got != 3*time.Second {
		t.Errorf("silent for %v; want 3s", got)
	}
}

func TestPlayoutCountsEachStallOnce(t *testing.T) {
	p := Playout{Video: tenASecond}
	for _, arrival := range []struct {
		seconds float64
		ready   video.Packet
		stalls  int
	}{
		{5, 10, 0},   // start-up is no stall
		{6, 20, 0},   // just in time
		{9, 30, 1},   // two seconds late
		{9.9, 40, 1}, // in time for a player that was held up
		{12, 50, 2},
	} {
		if p.Advance(at(arrival.seconds), arrival.ready.Offset()); p.Stalls != arrival.stalls {
			t.Fatalf("%d stalls at %v s; want %d", p.Stalls, arrival.seconds, arrival.stalls)
		}
	}
}

func TestPlayoutFollowsTheCurveOfAVideo(t *testing.T) {
	// The player takes ten times as long as the stream, and each block comes just in time for it.
	m := tenASecond
	slow := video.Curve{Step: 10 * m.Rate.Time(m.Size).Seconds(), Offsets: []units.Bytes{0, m.Size}}
	steady, curved := Playout{Video: m}, Playout{Video: m, Curve: &slow}
	for ready := m.Size / 4; ready <= m.Size; ready += m.Size / 4 {
		now := at(0.9 * slow.TimeAt(ready-m.Size/4).Seconds())
		steady.Advance(now, ready)
		curved.Advance(now, ready)
	}
	if steady.Stalls != 3 || curved.Stalls != 0 {
		t.Errorf("%d stalls with no curve, and %d with it; want 3 and 0", steady.Stalls, curved.Stalls)
	}
}
