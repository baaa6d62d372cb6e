package splice

import (
	"slices"
	"time"

	"patchcast/internal/video/ts"
)

const (
	// A piece that has shown no keyframe for maxKeyWait begins with any picture, since some encoders mark none.
	maxKeyWait = 12 * ts.Second
	// maxLeadIn limits what a piece keeps while it waits to be joined. It is ten seconds at 25 Mb/s.
	maxLeadIn = 32 << 20
)

// Piece is one stream that is to be joined to a [Timeline]. Give it bytes with Add, and then call Take or StandBy. The
// zero value is ready to use.
type Piece struct {
	parser
	// raw has the bytes that have been added and not taken. It is unused once isCut is set, which means that the piece
	// cannot be passed on as it is.
	raw     []byte
	isCut   bool
	packets []byte     // the same, but only whole packets
	keys    []keyframe // within packets
	keyedAt ts.Time    // the time of the last keyframe

	first         ts.Chunk // the first frame
	firstPID      ts.PID
	firstCounters map[ts.PID]byte // of each PID's first packet, up to the first frame

	isJoined bool
	edit     *edit // nil if the piece is passed on as it is
}

type keyframe struct {
	ts.Chunk
	offset int
}

// Add takes the piece's next bytes.
func (p *Piece) Add(data []byte) {
	if len(p.packets)+len(p.raw) > 2*maxLeadIn {
		p.isCut, p.raw, p.packets, p.keys = true, nil, nil, nil
	}
	if !p.isCut {
		p.raw = append(p.raw, data...)
	}
	p.framer.Split(data, true, p.add)
}

func (p *Piece) add(packet ts.Packet) {
	if _, isKnown := p.firstCounters[packet.PID()]; !p.HasFrame() && !isKnown && len(packet.Payload()) > 0 {
		if p.firstCounters == nil {
			p.firstCounters = make(map[ts.PID]byte)
		}
		p.firstCounters[packet.PID()] = packet.Counter()
	}
	if chunk, _ := p.parse(packet); chunk.IsTimed {
		isKey := p.demuxer.IsKeyframe(chunk) || chunk.At-p.keyedAt > maxKeyWait
		chunk.Data = nil
		if isKey {
			p.keys, p.keyedAt = append(p.keys, keyframe{chunk, len(p.packets)}), chunk.At
		}
		if !p.HasFrame() {
			p.first, p.firstPID = chunk, packet.PID()
		}
	}
	p.packets = append(p.packets, packet...)
}

// HasFrame reports whether the piece has had any picture or sound.
func (p *Piece) HasFrame() bool { return p.first.IsTimed }

// Length returns the play time that the piece has had.
func (p *Piece) Length() time.Duration { return p.demuxer.Clock.Latest().Duration() }

// StandBy says that another piece is being joined. This one keeps what it has from its last keyframe on, so that it can
// take over at once.
func (p *Piece) StandBy() {
	p.isJoined, p.edit, p.isCut, p.raw = false, nil, true, nil
	if len(p.keys) == 0 {
		p.packets = p.packets[:0]
		return
	}
	last := p.keys[len(p.keys)-1]
	p.packets = slices.Delete(p.packets, 0, last.offset)
	p.keys = append(p.keys[:0], keyframe{last.Chunk, 0})
}

// Take returns what comes next in the joined stream, which is nothing while the piece waits for a keyframe. The caller
// must write that to t. It is valid until the next Add.
func (p *Piece) Take(t *Timeline) (next []byte) {
	if !p.isJoined && !p.join(t) {
		return nil
	}
	if next = p.raw; p.edit != nil {
		next = p.edit.apply(p.packets)
	}
	p.raw, p.packets, p.keys = p.raw[:0], p.packets[:0], p.keys[:0]
	return next
}

// CutAtKeyframe drops what has been added since the last Take from its first keyframe on. It returns how many bytes
// those are, or zero if there is no keyframe. The piece must have been given whole packets.
func (p *Piece) CutAtKeyframe() (dropped int) {
	if !p.isJoined || len(p.keys) == 0 {
		return 0
	}
	dropped = len(p.packets) - p.keys[0].offset
	p.packets, p.raw = p.packets[:p.keys[0].offset], p.raw[:max(0, len(p.raw)-dropped)]
	return dropped
}

// join decides how the piece is to follow t. It reports false if that cannot be done yet.
func (p *Piece) join(t *Timeline) bool {
	if !p.isCut && (t.isEmpty() || p.continues(t)) {
		p.isJoined = true
		return true
	}
	if !p.HasFrame() {
		return false
	}
	p.isCut, p.raw = true, nil
	if len(p.keys) == 0 {
		p.packets = p.packets[:0]
		return false
	}
	// A stream that has no tables has none to wait for.
	if p.pmt == nil && p.demuxer.Clock.Latest()-p.first.At < ts.Second {
		return false
	}
	p.packets = slices.Concat([]byte(p.pat), p.pmt, p.packets[p.keys[0].offset:])
	p.isJoined, p.edit = true, newEdit(t, &p.parser, p.keys[0].Chunk)
	return true
}

// continues reports whether the piece is the rest of the very stream that t ends with.
func (p *Piece) continues(t *Timeline) bool {
	return p.HasFrame() && t.isFollowedBy(p.first) && p.firstPID == t.demuxer.PID(p.first.Role) &&
		p.firstCounters[p.firstPID] == (t.counters[p.firstPID]+1)&0x0F
}
