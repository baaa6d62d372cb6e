package splice

import (
	"bytes"
	"maps"
	"slices"

	"patchcast/internal/video/ts"
)

// edit changes the packets of a piece so that they follow the end of a timeline.
type edit struct {
	shift ts.Time
	// moves has the timeline's PID for each of the piece's, and tables has the timeline's tables by their PIDs. Both
	// are empty unless the two have the same codecs on different PIDs.
	moves  map[ts.PID]ts.PID
	tables map[ts.PID]ts.Packet

	counters        map[ts.PID]byte // the last of each PID before the piece, plus one if a frame was cut short
	steps           map[ts.PID]byte // what is added to the counters of each PID that has begun
	mapTable, sound ts.PID
	soundEnd        ts.Stamp // the piece's sound must not begin before this
	hasSound        bool     // the timeline's sound goes on to its end
}

func newEdit(t *Timeline, piece *parser, first ts.Chunk) *edit {
	e := &edit{counters: make(map[ts.PID]byte), steps: make(map[ts.PID]byte), mapTable: piece.demuxer.Layout().MapTable}
	maps.Copy(e.counters, t.counters)
	if t.isEmpty() {
		return e
	}
	e.shift = t.shiftFor(first)
	for role, track := range t.tracks {
		if track.hasBegun && !track.isWhole {
			e.counters[t.demuxer.PID(ts.Role(role))]++
		}
	}
	sound := t.tracks[ts.Sound]
	e.sound, e.soundEnd = t.demuxer.PID(ts.Sound), sound.stamp+ts.Stamp(sound.step*3/4)
	e.hasSound = sound.hasBegun && t.latest.At-sound.at < ts.MaxSkew

	// Tools take a track on another PID for a new one, and go on waiting for the old.
	from, to := piece.demuxer.Layout(), t.demuxer.Layout()
	if from != to && from.Codecs == to.Codecs && t.pat != nil && t.pmt != nil {
		e.moves = map[ts.PID]ts.PID{from.Tracks[ts.Picture]: to.Tracks[ts.Picture]}
		e.moves[from.Tracks[ts.Sound]], e.moves[from.MapTable], e.moves[0] = to.Tracks[ts.Sound], to.MapTable, 0
		e.mapTable = to.MapTable
		e.tables = map[ts.PID]ts.Packet{0: bytes.Clone(t.pat), to.MapTable: bytes.Clone(t.pmt)}
	}
	return e
}

// apply edits whole packets in place, and returns those that are kept.
func (e *edit) apply(packets []byte) []byte {
	kept := packets[:0]
	for p := range slices.Chunk(packets, ts.PacketSize) {
		if e.keeps(p) {
			kept = append(kept, p...)
		}
	}
	return kept
}

// keeps edits a packet, and reports whether it belongs in the joined stream.
func (e *edit) keeps(p ts.Packet) bool {
	const nullPID = 0x1FFF
	pid, isMoved := e.moves[p.PID()]
	if !isMoved {
		if pid = p.PID(); pid == nullPID {
			return true
		}
		for _, taken := range e.moves {
			if pid == taken {
				return false
			}
		}
	}
	p.SetPID(pid)
	p.Shift(e.shift)

	step, hasBegun := e.steps[pid]
	last, isKnown := e.counters[pid]
	switch {
	case !hasBegun && len(p.Payload()) == 0: // it has only a clock reference
		p.SetCounter(last)
		return true
	case !hasBegun && (!p.BeginsUnit() || e.overlapsSound(p)):
		return false
	case !hasBegun && isKnown:
		step = last + 1 - p.Counter()
	}
	e.steps[pid] = step
	counter := p.Counter() + step
	if pid == 0 || pid == e.mapTable { // the tables before the first keyframe are copies, so they are counted anew
		counter = last + 1
		e.counters[pid] = counter
	}
	if table := e.tables[pid]; table != nil {
		copy(p, table)
	}
	p.SetCounter(counter)
	return true
}

func (e *edit) overlapsSound(p ts.Packet) bool {
	stamp, isTimed := p.Timestamp()
	return e.hasSound && p.PID() == e.sound && isTimed && stamp.Since(e.soundEnd) <= 0
}
