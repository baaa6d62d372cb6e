package schedule

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// A viewer starts with one second of video buffered, which covers a repair but not an outage. So at first a viewer
// receives faster than the play rate, and builds up an extra buffer, the reserve:
//
//	position
//	   |          .·'   with a reserve
//	   |       .·'  .·' without
//	   |     /   .·'
//	   |   /  .·'
//	   | /.·'
//	   +-----|--------- time
//	      BuildUp
//
// The stream and every patch follow the same curve, each from its own start time. A viewer who joins late therefore
// shares the stream just as without a reserve, and no viewer needs a separate fetch to build its reserve. The price is
// that a late viewer's patch is longer by the reserve, so a short video gets a smaller one.
const (
	// MaxInHand is the most play time that a viewer buffers, including the reserve.
	MaxInHand = 10 * time.Second
	// QuickSpeed is the multiple of the play rate at which a quick reserve is built.
	QuickSpeed = 4
	// SlowBuildUp is how long a slow reserve takes to build.
	SlowBuildUp = time.Minute
	// minReserve is about one block. A smaller reserve is not worth a separate schedule.
	minReserve = 250 * time.Millisecond
)

// Reserve is the play time that a viewer buffers in addition to video.InHand. The zero Reserve is none.
type Reserve struct {
	Extra   time.Duration
	BuildUp time.Duration // how long it takes to build
}

// QuickReserve returns the usual reserve for m, which is complete within seconds. A viewer has MaxInHand of a video
// that lasts a minute or more, and a second less for every four that the video is shorter.
func QuickReserve(m video.Manifest) Reserve {
	extra := extraFor(m, MaxInHand-(time.Minute-units.Seconds(m.Seconds))/4)
	return Reserve{Extra: extra, BuildUp: extra / (QuickSpeed - 1)}
}

// SlowReserve returns a reserve that hardly adds to the paper's traffic: a viewer has a sixtieth of the video in hand
// after a minute.
func SlowReserve(m video.Manifest) Reserve {
	extra := extraFor(m, m.Length()/60)
	if extra == 0 {
		return Reserve{}
	}
	return Reserve{Extra: extra, BuildUp: SlowBuildUp}
}

func extraFor(m video.Manifest, inHand time.Duration) time.Duration {
	extra := min(inHand, MaxInHand) - video.InHand
	if extra < minReserve || m.Live {
		return 0
	}
	return extra.Round(time.Millisecond)
}

// IsQuick reports whether r is built faster than a slow reserve.
func (r Reserve) IsQuick() bool { return r.Extra > 0 && r.BuildUp < SlowBuildUp }

// Fast is the first phase of a stream, in which it runs faster than the play rate to build a reserve (extra buffered
// video): packets before Until are sent at Rate. The zero Fast builds no reserve.
type Fast struct {
	Until video.Packet
	Rate  units.Rate
	Extra time.Duration // the reserve that has been built at Until
}

// FastFrom returns the fast phase that buffers an extra reserve of play time for a viewer who starts at offset from.
func FastFrom(m video.Manifest, from units.Bytes, reserve Reserve) Fast {
	if reserve.Extra <= 0 {
		return Fast{}
	}
	return Fast{
		Until: video.PacketsIn(from + m.Head + m.Rate.In(reserve.BuildUp+reserve.Extra)),
		Rate:  units.Rate(float64(m.Rate) * (reserve.BuildUp + reserve.Extra).Seconds() / reserve.BuildUp.Seconds()),
		Extra: reserve.Extra,
	}
}

// Reserving is like [PlayingFrom], but the packets are at first due faster than the play rate, until the viewer has
// buffered an extra reserve of play time.
func Reserving(m video.Manifest, from units.Bytes, start time.Time, reserve Reserve) Stream {
	s := PlayingFrom(m, from, start)
	if reserve.Extra > 0 {
		s.Fast = FastFrom(m, from, reserve)
		s.Start = start.Add(-s.Fast.Rate.Time(m.Head))
	}
	return s
}

// Gain returns how much earlier packet p is due than it would be at the play rate.
func (s Stream) Gain(p video.Packet) time.Duration {
	return s.Start.Add(s.Rate.Time((p - s.Packets.From).Offset())).Sub(s.Due(p))
}

// Reserved returns how much of its reserve a receiver has built when packet p is due.
func (s Stream) Reserved(p video.Packet) time.Duration {
	toGo := (s.Fast.Until - p).Offset()
	if toGo <= 0 {
		return s.Fast.Extra
	}
	return max(0, s.Fast.Extra-s.Rate.Time(toGo)+s.Fast.Rate.Time(toGo))
}
