package ts

import "encoding/binary"

// SetPID moves the packet to another track or table.
func (p Packet) SetPID(pid PID) { p[1], p[2] = p[1]&0xE0|byte(pid>>8), byte(pid) }

// SetCounter sets the continuity counter, modulo 16.
func (p Packet) SetCounter(counter byte) { p[3] = p[3]&0xF0 | counter&0x0F }

// Shift adds a time to the packet's program clock reference, and to the timestamps of a PES packet that begins in it.
func (p Packet) Shift(by Time) {
	if pcr, ok := p.ProgramClock(); ok {
		field, base := p.adaptation(), pcr+Stamp(by)
		binary.BigEndian.PutUint32(field[1:], uint32(base>>1))
		field[5] = field[5]&0x7F | byte(base)<<7
	}
	payload := p.Payload()
	if header, _, ok := parsePES(payload); !ok || !header.isTimed || !p.BeginsUnit() || p.isScrambled() {
		return
	}
	const stampsAt, stampSize = 9, 5
	shiftStamp(payload[stampsAt:], by)
	if hasDTS := payload[7]&0x40 != 0 && payload[8] >= 2*stampSize; hasDTS {
		shiftStamp(payload[stampsAt+stampSize:], by)
	}
}

// shiftStamp adds a time to the five bytes of a timestamp, and leaves their marker bits as they are.
func shiftStamp(b []byte, by Time) {
	s := ParseStamp(b) + Stamp(by)
	b[0] = b[0]&0xF1 | byte(s>>29)&0x0E
	b[1], b[2] = byte(s>>22), b[2]&1|byte(s>>14)&0xFE
	b[3], b[4] = byte(s>>7), b[4]&1|byte(s<<1)
}
