package media

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

// MaxLength is the play time up to which a Follower can follow a stream.
const MaxLength = maxDuration

// Follower computes the timing of a live MPEG-TS incrementally, as its bytes arrive.
type Follower struct {
	demuxer ts.Demuxer
	cuts    tsCuts
	format  formatReader
	pending []byte
	offset  units.Bytes // the stream offset of pending
	inSync  bool
	from    Place // where the part of the stream that is remembered begins
	needed  units.Rate
	recent  []progressSample // samples from the last second
}

// Place is the start of a segment, with all that a Follower needs to take a stream up from there.
type Place struct {
	Offset  units.Bytes `json:"offset"`
	Seconds float64     `json:"seconds"`
	// Segments and Runs are the Forgotten and ForgottenRuns of video.Segments.
	Segments int `json:"segments"`
	Runs     int `json:"runs"`
}

type progressSample struct {
	at     time.Duration
	offset units.Bytes
}

// NewFollower returns a Follower that is to be given a stream from a place on. The zero Place is its start.
func NewFollower(from Place) *Follower {
	base := units.Seconds(from.Seconds)
	return &Follower{offset: from.Offset, from: from, cuts: tsCuts{
		base: base, keyed: base, forgotten: from.Segments, forgottenRuns: from.Runs,
	}}
}

// SniffSize is the number of bytes that BeginsAsTS needs from the start of a stream.
const SniffSize = (tsRun + 1) * tsPacket

// BeginsAsTS reports whether start consists of 188-byte MPEG-TS packets. It allows a partial packet at the beginning.
func BeginsAsTS(start []byte) bool {
	for skip := range min(tsPacket, len(start)) {
		if strideAt(start[skip:]) == tsPacket {
			return true
		}
	}
	return false
}

// Write parses the next bytes of the stream. After corrupt data, it resynchronises on the sync byte.
func (f *Follower) Write(p []byte) (int, error) {
	f.pending = append(f.pending, p...)
	data := f.pending
	for len(data) >= tsPacket {
		f.inSync = f.inSync && data[0] == tsSync
		if !f.inSync && len(data) < tsRun*tsPacket {
			break
		}
		f.inSync = f.inSync || strideAt(data) == tsPacket
		skip := 1
		if f.inSync {
			skip = tsPacket
			f.add(data[:tsPacket])
		}
		data = data[skip:]
		f.offset += units.Bytes(skip)
	}
	f.pending = append(f.pending[:0:0], data...)
	return len(p), nil
}

func (f *Follower) add(packet ts.Packet) {
	chunk, ok := f.demuxer.Add(packet)
	if !ok {
		f.cuts.addTable(&f.demuxer, packet, span.Of(f.offset, f.offset+tsPacket))
		return
	}
	f.format.add(&f.demuxer, chunk)
	if chunk.IsTimed {
		f.cuts.add(&f.demuxer, chunk, f.offset)
		f.updateRates()
	}
}

// updateRates samples the stream's progress for Rates, at most once for each 100 ms of play time.
func (f *Follower) updateRates() {
	const spacing = 100 * time.Millisecond
	at := f.Length()
	if len(f.recent) > 0 && at < f.recent[len(f.recent)-1].at+spacing {
		return
	}
	f.recent = append(f.recent, progressSample{at, f.offset})
	for len(f.recent) > 2 && at-f.recent[1].at >= time.Second {
		f.recent = f.recent[1:]
	}
	// A viewer who plays from the beginning gets the first second at once. The mean rate so far therefore delivers each
	// byte a second early.
	if at-units.Seconds(f.from.Seconds) > opening {
		f.needed = max(f.needed, f.meanRate())
	}
}

func (f *Follower) meanRate() units.Rate {
	return rateOf(f.offset-f.from.Offset, max(f.Length()-units.Seconds(f.from.Seconds), video.InHand))
}

// Length returns the play time of the newest frame.
func (f *Follower) Length() time.Duration {
	return min(f.cuts.base+f.demuxer.Clock.Latest().Duration(), MaxLength)
}

// Rates returns the lowest rate that delivers every frame so far in time, and the mean rate over the last second.
func (f *Follower) Rates() (needed, recent units.Rate) {
	needed = max(f.needed, f.meanRate())
	if len(f.recent) == 0 {
		return needed, needed
	}
	return needed, rateOf(f.offset-f.recent[0].offset, max(f.Length()-f.recent[0].at, video.InHand))
}

// Segments returns the segments found so far. It reports false if there is no point yet from which a player can start.
func (f *Follower) Segments() (video.Segments, bool) { return f.cuts.segments(), len(f.cuts.list) > 0 }

// Format describes the picture and the sound as they are now.
func (f *Follower) Format() Format { return f.format.now(&f.demuxer) }

// From returns where the part of the stream that is remembered begins.
func (f *Follower) From() Place { return f.from }

// Forget drops what a player that starts at the play time at does not need.
func (f *Follower) Forget(at time.Duration) {
	c := &f.cuts
	if c.forget(at); c.forgotten > f.from.Segments {
		first := c.list[0]
		f.from = Place{Offset: first.Offset, Seconds: first.Seconds, Segments: c.forgotten, Runs: c.forgottenRuns}
		f.needed = f.meanRate()
	}
}
