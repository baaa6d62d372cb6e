package media

import (
	"bufio"
	"errors"
	"io"

	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

const (
	tsPacket = ts.PacketSize
	tsSync   = ts.SyncByte
	// tsRun is how many evenly spaced sync bytes confirm a packet size. Random data passes this test at one offset in
	// 10¹².
	tsRun = 5
	// The search for the first packet covers nearSearch bytes of any file, and farSearch bytes of a file that has the
	// extension of a transport stream.
	nearSearch, farSearch = 64 << 10, 64 << 20
)

// tsReader splits a transport stream into packets. The stream may begin or end in mid-packet, or contain corrupt data.
type tsReader struct {
	r      *bufio.Reader
	offset units.Bytes
	search units.Bytes
	stray  units.Bytes // the number of bytes that belong to no packet
	stride int         // the current packet size; zero while out of sync
	found  bool        // at least one packet has been found
	clean  bool        // everything so far has been whole 188-byte packets
}

func newTSReader(r io.Reader, search units.Bytes) *tsReader {
	return &tsReader{r: bufio.NewReaderSize(r, 256<<10), search: search, clean: true}
}

// next returns the next packet and the offset of its end, or io.EOF after the last packet. The packet is valid until
// the next call.
func (t *tsReader) next() ([]byte, units.Bytes, error) {
	for {
		buf, err := t.r.Peek(tsRun * ts.Strides[len(ts.Strides)-1])
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, 0, err
		}
		if !t.found && (len(buf) < tsPacket || t.offset > t.search) {
			return nil, 0, ErrUnknownFormat
		}
		if len(buf) < tsPacket {
			t.clean = t.clean && len(buf) == 0
			return nil, 0, io.EOF
		}
		if buf[0] != tsSync || t.stride == 0 {
			t.stride = strideAt(buf)
		}
		t.clean = t.clean && t.stride == tsPacket
		start := t.offset
		skipped, _ := t.r.Discard(min(max(1, t.stride), len(buf))) // cannot fail, because the bytes were peeked
		t.offset += units.Bytes(skipped)
		if t.stride == 0 {
			t.stray++
		} else {
			t.found = true
			return buf[:tsPacket], start + tsPacket, nil
		}
	}
}

// strideAt returns the size of the packets at the start of buf, or zero if buf does not start with packets.
func strideAt(buf []byte) int {
	for _, stride := range ts.Strides {
		run := 0
		for run < tsRun && run*stride < len(buf) && buf[run*stride] == tsSync {
			run++
		}
		// The sync byte is an ASCII "G", so a run of that letter would match too. Reject it by
		// adaptation_field_control, which is never zero in a real packet.
		if run == tsRun && buf[3]&0x30 != 0 {
			return stride
		}
	}
	return 0
}
