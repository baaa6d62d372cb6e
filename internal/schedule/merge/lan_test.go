package merge_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/suite"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

var lengths = flag.Int("lengths", 1, "for how many lengths of its video a LAN with 1,000 requests in each is measured")

// film has blocks of a quarter of a second, and a head of five.
func film(length time.Duration) video.Manifest {
	const block = 48 * video.PacketSize
	rate := units.Rate(8 * 4 * block)
	return video.Manifest{Size: rate.In(length), Seconds: length.Seconds(), Rate: rate, BlockSize: block, Head: 5 * block}
}

// lan is a site that has a video in its cache, and viewers who arrive at random.
type lan struct {
	video     video.Manifest
	perLength float64
	// limitedShare is the fraction of viewers whose links carry only merge.Narrowest streams. They build no reserve.
	limitedShare float64

	scheduler *merge.Scheduler
	sent      [][]merge.Time // by band
	viewers   []*lanViewer
}

type lanViewer struct {
	merge.Member
	merge.Timetable
	need    schedule.Stream
	came    merge.Time
	changes merge.Time
	heard   []merge.Band
	// reached is the period during which each band arrived on the viewer's link, including the switch's leave latency.
	reached []span.Span[merge.Time]
	refused int
}

var epoch = time.Unix(0, 0)

func (l *lan) arrive(now merge.Time, limited bool) *lanViewer {
	m, reserve, width := l.video, schedule.SlowReserve(l.video), merge.MaxWidth
	if limited {
		reserve, width = schedule.Reserve{}, merge.MinWidth
	}
	v := &lanViewer{came: now, changes: now, need: schedule.Reserving(m, 0, epoch.Add(now), reserve)}
	v.Timetable = schedule.TimetableOf(m, l.scheduler.Bands(), v.need, epoch.Add(now), epoch)
	v.Width, v.Limited = width, limited
	v.reached = make([]span.Span[merge.Time], v.Bands.Len())
	l.viewers = append(l.viewers, v)
	return v
}

func (l *lan) move(v *lanViewer, now merge.Time) {
	before := v.heard
	v.heard, v.changes = v.Heard(now)
	l.scheduler.Hear(&v.Member, now, v.Limited, v.heard...)
	for _, band := range before {
		v.reached[band].To = now + merge.LeaveLatency
	}
	for _, band := range v.heard {
		if slices.Contains(before, band) {
			continue
		}
		v.reached[band].From = now
		blocks := v.Bands.Blocks(band)
		blocks.From = max(blocks.From, v.FirstMulticastBlock())
		wants := onClock(schedule.InSteps(l.video, v.need, blocks), epoch)
		v.refused += len(l.scheduler.Add(&v.Member, now, now, wants...))
	}
}

func (l *lan) run(end merge.Time) {
	random := rand.New(rand.NewPCG(1, 2))
	l.scheduler = merge.For(l.video)
	l.sent = make([][]merge.Time, l.scheduler.Bands().Len())
	var waiting []*lanViewer // sorted by when their bands next change
	for now, arrival := merge.Time(0), merge.Time(0); now < end; {
		if now == arrival {
			waiting = slices.Insert(waiting, 0, l.arrive(now, random.Float64() < l.limitedShare))
			arrival += 1 + time.Duration(random.ExpFloat64()*float64(l.video.Length())/l.perLength)
		}
		for len(waiting) > 0 && waiting[0].changes <= now {
			v := waiting[0]
			waiting = waiting[1:]
			l.move(v, now)
			if v.changes < math.MaxInt64 {
				i, _ := slices.BinarySearchFunc(waiting, v, func(a, b *lanViewer) int { return int(a.changes - b.changes) })
				waiting = slices.Insert(waiting, i, v)
			}
		}
		started, again := l.scheduler.Take(now, func(video.Block) bool { return true })
		for _, d := range started {
			band := l.scheduler.Bands().Of(d.Block)
			l.sent[band] = append(l.sent[band], now)
		}
		now = min(again, arrival)
		if len(waiting) > 0 {
			now = min(now, waiting[0].changes)
		}
	}
}

func (l *lan) sentIn(band merge.Band, when span.Span[merge.Time]) []merge.Time {
	from, _ := slices.BinarySearch(l.sent[band], when.From)
	to, _ := slices.BinarySearch(l.sent[band], when.To)
	return l.sent[band][from:max(from, to)]
}

// figures are in streams. They include unicast fetches, except for busiest, because a throttle limits fetches to the
// bandwidth that multicast leaves.
type figures struct {
	carried, received float64
	busiest           [2]float64 // the busiest second of any unlimited viewer, and of any limited viewer
	refused           float64    // the fraction of blocks that viewers had to fetch because no turn was free
}

// measure simulates the given number of video lengths, after one length of warm-up.
func (l *lan) measure(lengths int) (f figures) {
	m := l.video
	turnLength, window := m.Rate.Time(m.BlockSize), span.Of(m.Length(), time.Duration(1+lengths)*m.Length())
	l.run(window.To + 2*time.Second)

	blocks := 0
	for band := range l.scheduler.Bands().Len() {
		blocks += len(l.sentIn(band, window))
	}
	viewings := 0.0
	for _, v := range l.viewers {
		fetched := int(v.FirstMulticastBlock()) + v.refused
		if v.came >= window.From {
			blocks += fetched
		}
		if v.came < window.From/2 || v.came > window.To-m.Length() {
			continue
		}
		viewings++
		bySecond := make([]float64, m.Length()/time.Second+10)
		received := fetched
		for band, when := range v.reached {
			for _, at := range l.sentIn(merge.Band(band), when) {
				received++
				// A block takes time to send, and so may straddle two seconds.
				second, into := (at-v.came)/time.Second, (at-v.came)%time.Second
				first := min(turnLength, time.Second-into)
				bySecond[second] += first.Seconds()
				bySecond[second+1] += (turnLength - first).Seconds()
			}
		}
		kind := 0
		if v.Limited {
			kind = 1
		}
		f.busiest[kind] = max(f.busiest[kind], slices.Max(bySecond))
		f.received += float64(received) / float64(m.Blocks())
		f.refused += float64(v.refused) / float64(m.Blocks())
	}
	f.carried = float64(blocks) * turnLength.Seconds() / window.Len().Seconds()
	f.received, f.refused = f.received/viewings, f.refused/viewings
	return f
}

func TestWhatALANAndItsViewersCarry(t *testing.T) {
	suite.FullOnly(t)
	for _, c := range []struct {
		length                  time.Duration
		perLength, limitedShare float64
		lengths                 int
		peakCarried             float64
	}{
		{2 * time.Hour, 10, 0, 4 * *lengths, 3},
		{2 * time.Hour, 100, 0, *lengths, 5.3},
		{2 * time.Hour, 1000, 0, *lengths, 7.9},
		{2 * time.Hour, 1000, 1, *lengths, 10},
		{2 * time.Hour, 1000, 0.1, *lengths, 9},
		{5 * time.Minute, 1000, 0.1, *lengths, 16}, // a crowd, whose heads alone take four streams
	} {
		name := fmt.Sprintf("%v requests in %v, %v%% limited", c.perLength, c.length, 100*c.limitedShare)
		t.Run(name, func(t *testing.T) {
			site := lan{video: film(c.length), perLength: c.perLength, limitedShare: c.limitedShare}
			f := site.measure(c.lengths)
			t.Logf("the LAN carries %.2f, where the bound is %.2f. A viewer gets %.2f, and fetches %.3f%% for want of a turn."+
				" The busiest second has %.2f, or %.2f with a limit",
				f.carried, math.Log1p(c.perLength), f.received, 100*f.refused, f.busiest[0], f.busiest[1])
			if f.carried > c.peakCarried {
				t.Errorf("the LAN should carry %v at most", c.peakCarried)
			}
			if c.length > time.Hour && c.limitedShare == 0 && f.received > 1.5 {
				t.Error("a viewer should get 1.5 at most")
			}
			if f.busiest[1] > merge.MinWidth+1e-6 || f.refused > 0.001 {
				t.Error("a viewer's limit is passed")
			}
		})
	}
}

// BenchmarkBlock gives the time for each block that is sent.
func BenchmarkBlock(b *testing.B) {
	for _, perLength := range []float64{100, 10_000} {
		b.Run(fmt.Sprint("viewers=", perLength), func(b *testing.B) {
			blocks := 0
			for b.Loop() {
				site := lan{video: film(2 * time.Hour), perLength: perLength}
				site.run(2 * site.video.Length())
				blocks += len(slices.Concat(site.sent...))
			}
			b.ReportMetric(float64(b.Elapsed())/float64(blocks), "ns/block")
		})
	}
}

// onClock converts steps to wants, with times relative to began.
func onClock(steps []schedule.Steady, began time.Time) (wants []merge.Want) {
	for _, step := range steps {
		wants = append(wants, merge.Want{Blocks: step.Blocks, Due: step.Due.Sub(began)})
	}
	return wants
}
