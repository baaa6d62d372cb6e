package media

import (
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// Follower times an MPEG-TS as it grows.
type Follower struct {
	timer  *tsTimer // nil once it has finished
	final  finalState
	rest   []byte
	offset units.Bytes // of the rest
	inStep bool
	needed units.Rate
	recent []mark // of the last second
}

// finalState is what is still known of a stream that has finished.
type finalState struct {
	length   time.Duration
	segments video.Segments
	playable bool
}

type mark struct {
	at     time.Duration
	offset units.Bytes
}

// NewFollower returns one that has seen nothing.
func NewFollower() *Follower { return &Follower{timer: newTSTimer()} }

// SniffSize is how much of a stream BeginsAsTS wants to see.
const SniffSize = (tsRun + 1) * tsPacket

// BeginsAsTS reports whether a stream has plain packets from its start, or from the end of a first that was cut.
func BeginsAsTS(start []byte) bool {
	for skip := range min(tsPacket, len(start)) {
		if strideAt(start[skip:]) == tsPacket {
			return true
		}
	}
	return false
}

// Write takes the next bytes. It finds its way back into step after damage.
func (f *Follower) Write(p []byte) (int, error) {
	f.rest = append(f.rest, p...)
	data := f.rest
	for len(data) >= tsPacket {
		f.inStep = f.inStep && data[0] == tsSync
		if !f.inStep && len(data) < tsRun*tsPacket {
			break
		}
		f.inStep = f.inStep || strideAt(data) == tsPacket
		skip := 1
		if f.inStep {
			skip = tsPacket
			f.timer.add(data[:tsPacket], f.offset, f.offset+tsPacket)
			f.note()
		}
		data = data[skip:]
		f.offset += units.Bytes(skip)
	}
	f.rest = append(f.rest[:0:0], data...)
	return len(p), nil
}

// note keeps the rates up to date.
func (f *Follower) note() {
	const spacing = 100 * time.Millisecond
	at := f.Length()
	if len(f.recent) > 0 && at < f.recent[len(f.recent)-1].at+spacing {
		return
	}
	f.recent = append(f.recent, mark{at, f.offset})
	for len(f.recent) > 2 && at-f.recent[1].at >= time.Second {
		f.recent = f.recent[1:]
	}
	// A viewer who starts over has a second of the stream at once, and so at this rate gets each byte a second early.
	if at > opening {
		f.needed = max(f.needed, rateOf(f.offset, at))
	}
}

// Length returns the time of the newest frame.
func (f *Follower) Length() time.Duration {
	if f.timer == nil {
		return f.final.length
	}
	if latest := f.timer.frames.latest; latest != nil {
		return max(0, min(latest.at, longest))
	}
	return 0
}

// Rates returns the least rate that brings each frame so far in time, and the rate of the last second.
func (f *Follower) Rates() (needed, recent units.Rate) {
	needed = max(f.needed, rateOf(f.offset, max(f.Length(), video.InHand)))
	if len(f.recent) == 0 {
		return needed, needed
	}
	return needed, rateOf(f.offset-f.recent[0].offset, max(f.Length()-f.recent[0].at, video.InHand))
}

// Segments returns those so far, and reports false if there is nothing yet to begin a player with.
func (f *Follower) Segments() (video.Segments, bool) {
	if f.timer == nil {
		return f.final.segments, f.final.playable
	}
	picture := f.timer.cuts.picture()
	isSoundAlone := len(f.timer.cuts.tracks) == 0 && f.Length() > video.InHand
	return f.timer.cuts.segments(picture), len(picture.segments) > 0 || isSoundAlone
}

// Finish frees what only more bytes would need. None may be written after it.
func (f *Follower) Finish() {
	f.final.length = f.Length()
	f.final.segments, f.final.playable = f.Segments()
	f.timer = nil
}
