// Package ts reads an MPEG transport stream (ITU-T H.222.0) as encoders and networks leave it: with gaps, lost packets
// and changes of programme. A [Demuxer] follows one picture track and one sound track, and puts both on one timeline.
//
// The origin indexes a stream with it, and the normaliser for browsers starts anywhere in that index. They agree on
// every frame's time because they run the same code.
package ts

import "encoding/binary"

const (
	// PacketSize is the size of a packet, without any time code before it or parity after it.
	PacketSize = 188
	// SyncByte begins every packet.
	SyncByte = 0x47
)

// PID identifies a track or a table.
type PID uint16

// Packet is PacketSize bytes that begin with SyncByte.
type Packet []byte

// PID returns the track or table that the packet belongs to.
func (p Packet) PID() PID { return pidAt(p[1:]) }

func pidAt(data []byte) PID { return PID(binary.BigEndian.Uint16(data) & 0x1FFF) }

// IsDamaged reports whether a receiver has set the transport error indicator.
func (p Packet) IsDamaged() bool { return p[1]&0x80 != 0 }

// BeginsUnit reports whether a PES packet or a table begins in this packet.
func (p Packet) BeginsUnit() bool { return p[1]&0x40 != 0 }

func (p Packet) isScrambled() bool { return p[3]&0xC0 != 0 }

// Counter returns the continuity counter, which numbers the packets of a PID that have a payload, modulo 16.
func (p Packet) Counter() byte { return p[3] & 0x0F }

// adaptation returns the adaptation field, without its length.
func (p Packet) adaptation() []byte {
	if p[3]&0x20 == 0 {
		return nil
	}
	return p[5:min(5+int(p[4]), PacketSize)]
}

// The flags of an adaptation field.
const flagDiscontinuity, flagRandomAccess, flagClock = 0x80, 0x40, 0x10

func (p Packet) hasFlag(flag byte) bool {
	field := p.adaptation()
	return len(field) > 0 && field[0]&flag != 0
}

// isPadded reports whether the adaptation field has stuffing, with which a muxer fills the last packet of a PES packet.
func (p Packet) isPadded() bool {
	field := p.adaptation()
	return p[3]&0x20 != 0 && (len(field) == 0 || field[0] == 0 || len(field) > 7 && field[len(field)-1] == 0xFF)
}

// Payload returns what the packet carries.
func (p Packet) Payload() []byte {
	switch p[3] & 0x30 {
	case 0x10:
		return p[4:]
	case 0x30:
		return p[min(5+int(p[4]), PacketSize):]
	}
	return nil
}

// ProgramClock returns the packet's program clock reference (PCR), if it has one.
func (p Packet) ProgramClock() (Stamp, bool) {
	b := p.adaptation()
	if len(b) < 7 || !p.hasFlag(flagClock) {
		return 0, false
	}
	return Stamp(binary.BigEndian.Uint32(b[1:]))<<1 | Stamp(b[5]>>7), true
}

// Timestamp returns the decoding time of the PES packet that begins in p, if there is one.
func (p Packet) Timestamp() (Stamp, bool) {
	header, _, _ := parsePES(p.Payload())
	return header.dts, header.isTimed && p.BeginsUnit()
}

// pesHeader is the header of a PES packet.
type pesHeader struct {
	streamID byte
	length   int // of the data; zero if the muxer has not given it
	isTimed  bool
	dts, pts Stamp
}

// parsePES returns the header at the start of payload, and the data after it.
func parsePES(payload []byte) (h pesHeader, data []byte, ok bool) {
	const fixedSize, stampSize = 9, 5
	if len(payload) < fixedSize || string(payload[:3]) != "\x00\x00\x01" || len(payload) < fixedSize+int(payload[8]) {
		return h, nil, false
	}
	optional := payload[fixedSize : fixedSize+int(payload[8])]
	h.streamID = payload[3]
	h.length = max(0, int(binary.BigEndian.Uint16(payload[4:]))-3-len(optional))
	if h.isTimed = payload[7]&0x80 != 0 && len(optional) >= stampSize; h.isTimed {
		h.pts = ParseStamp(optional)
		h.dts = h.pts
	}
	if payload[7]&0xC0 == 0xC0 && len(optional) >= 2*stampSize {
		h.dts = ParseStamp(optional[stampSize:])
	}
	return h, payload[fixedSize+len(optional):], true
}

// ParseStamp parses the five bytes of a timestamp in a PES header.
func ParseStamp(b []byte) Stamp {
	return Stamp(b[0]>>1&7)<<30 | Stamp(binary.BigEndian.Uint16(b[1:])>>1)<<15 |
		Stamp(binary.BigEndian.Uint16(b[3:])>>1)
}
