// Package splice joins transport streams into one that has a single timeline, so that any tool can play and cut it.
//
// The streams come as a [Piece] each: from an encoder that has been restarted, from its standby, or from another
// rendition. The first piece is passed on as it is, and so is one that takes up exactly where the last left off. Any
// other begins at a keyframe, and has its timestamps, continuity counters and PIDs changed to follow on (edit.go).
package splice

import (
	"bytes"

	"patchcast/internal/video/ts"
)

// parser follows the tracks of a stream, and keeps its latest tables.
type parser struct {
	framer   ts.Framer
	demuxer  ts.Demuxer
	pat, pmt ts.Packet // the first packet of each, which is nearly always the whole table
}

func (r *parser) parse(p ts.Packet) (ts.Chunk, bool) {
	chunk, ok := r.demuxer.Add(p)
	switch {
	case ok || !p.BeginsUnit():
	case p.PID() == 0:
		r.pat = bytes.Clone(p)
	case p.PID() == r.demuxer.Layout().MapTable:
		r.pmt = bytes.Clone(p)
	}
	return chunk, ok
}

// Timeline is the end of the joined stream. The zero value is an empty stream.
type Timeline struct {
	parser
	counters map[ts.PID]byte // of each PID's last packet with a payload
	tracks   [2]trackEnd
	latest   ts.Chunk // the last frame of either track
	shownTo  ts.Time  // when the last picture to be shown begins
}

type trackEnd struct {
	hasBegun bool
	isWhole  bool // its last frame is known to be complete
	stamp    ts.Stamp
	at, step ts.Time
}

// Write takes the next bytes of the joined stream. It never fails.
func (t *Timeline) Write(data []byte) (int, error) {
	if t.counters == nil {
		t.counters = make(map[ts.PID]byte)
	}
	t.framer.Split(data, true, t.add)
	return len(data), nil
}

func (t *Timeline) add(p ts.Packet) {
	if len(p.Payload()) > 0 {
		t.counters[p.PID()] = p.Counter()
	}
	chunk, ok := t.parse(p)
	if !ok {
		return
	}
	track := &t.tracks[chunk.Role]
	if track.isWhole = chunk.Ends; !chunk.IsTimed {
		return
	}
	if track.hasBegun {
		track.step = min(chunk.At-track.at, maxStep)
	}
	track.hasBegun, track.stamp, track.at = true, chunk.Stamp, chunk.At
	t.latest, t.latest.Data = chunk, nil
	t.shownTo = max(t.shownTo, chunk.At+chunk.Delay)
}

func (t *Timeline) isEmpty() bool { return !t.latest.IsTimed }

// maxStep is the longest time between two frames of a track that leaves no hole in a timeline. Muxers put up to this
// much sound into one PES packet.
const maxStep = 700 * ts.Millisecond

// isFollowedBy reports whether a frame's timestamp follows the last of its track.
func (t *Timeline) isFollowedBy(frame ts.Chunk) bool {
	track := t.tracks[frame.Role]
	step := frame.Stamp.Since(track.stamp)
	// Some muxers give reordered pictures no decoding time, so the step can be some frames back or ahead.
	const reordering = ts.Second / 4
	return track.hasBegun && step != 0 && step >= -reordering && step <= max(reordering, 2*track.step)
}

// shiftFor returns what to add to a piece's timestamps, so that its first frame is decoded and shown after all others.
func (t *Timeline) shiftFor(first ts.Chunk) ts.Time {
	track := t.tracks[first.Role]
	step := first.Stamp.Since(track.stamp)
	if t.isFollowedBy(first) && step > 0 && step <= 2*max(track.step, ts.UsualStep) {
		return 0
	}
	// The extra step leaves room for an encoder's first sound, which begins just before its first picture.
	at := max(t.demuxer.Clock.End(), t.shownTo-first.Delay) + ts.UsualStep
	return (t.latest.Stamp + ts.Stamp(at-t.latest.At)).Since(first.Stamp)
}
