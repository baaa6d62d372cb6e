package receive

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/parity"
	"patchcast/internal/video/span"
	"patchcast/multicast"
)

// memoryStore fails its test if a byte is written twice.
type memoryStore struct {
	t       *testing.T
	data    []byte
	written span.Set[int64]
}

func (s *memoryStore) WriteAt(p []byte, off int64) (int, error) {
	at := span.Of(off, off+int64(len(p)))
	for _, before := range s.written.Spans() {
		if !before.Clip(at).Empty() {
			s.t.Fatalf("%v is written again", before.Clip(at))
		}
	}
	s.written.Add(at)
	return copy(s.data[at.From:at.To], p), nil
}

func (s *memoryStore) ReadAt(p []byte, off int64) (int, error) { return copy(p, s.data[off:]), nil }
func (s *memoryStore) Whole(video.Block)                       {}

// FuzzParity feeds a receiver a script of packets: valid data, valid parity, and forged parity of any index and length.
// For any script, the receiver must buffer a bounded amount of parity and write each byte once. If no packet is forged,
// every byte that it writes must be correct.
func FuzzParity(f *testing.F) {
	m := video.Manifest{Size: 150*video.PacketSize + 77, BlockSize: 70 * video.PacketSize, Rate: 1e9}
	file := make([]byte, m.Size+video.PacketSize) // including the zero padding of the last packet
	rand.NewChaCha8([32]byte{}).Read(file[:m.Size])
	const stepSize, data, trueParity = 7, 0, 1
	f.Add([]byte{data, 0, 0, 0, 0, 0, 33, trueParity, 0, 0, 0, 5, 0, 2})
	f.Add([]byte{data, 0, 0, 0, 140, 0, 9, 2, 0, 0, 1, 0, 10, 72})
	f.Add([]byte{2, 255, 255, 255, 255, 255, 255})

	f.Fuzz(func(t *testing.T, script []byte) {
		store := &memoryStore{t: t, data: make([]byte, m.Size)}
		past := schedule.PlayingFrom(m, 0, time.Now().Add(-time.Hour))
		r := New(Config{Video: m, Need: past, Whole: past.Packets, Store: store, Log: slog.New(slog.DiscardHandler)})
		r.reception.Follow(past)
		honest := true
		for ; len(script) >= stepSize; script = script[stepSize:] {
			index, length := binary.BigEndian.Uint32(script[1:]), int(binary.BigEndian.Uint16(script[5:]))
			switch script[0] % 3 {
			case data:
				first := video.Packet(index) % m.Packets()
				at := m.PacketBytes(span.Of(first, min(first+1+video.Packet(length%48), m.Packets())))
				r.handleData(multicast.Index(first), file[at.From:at.To])
			case trueParity:
				if stripe, n, ok := parity.Locate(m, parity.Index(index)); ok {
					buffer := file[stripe.Offset():stripe.Packets.To.Offset()]
					made, err := parity.Make(buffer, n, min(1+length%8, parity.MaxPerStripe-n))
					if err != nil {
						t.Fatal(err)
					}
					r.handleParity(multicast.Index(index), made)
				}
			default:
				honest = false
				r.handleParity(multicast.Index(index), file[:length])
			}
		}

		for stripe, pending := range r.parity {
			if len(pending.packets) > stripe.Len()/2 {
				t.Errorf("%d parity packets are held for %v", len(pending.packets), stripe)
			}
		}
		for _, at := range store.written.Spans() {
			if honest && !bytes.Equal(store.data[at.From:at.To], file[at.From:at.To]) {
				t.Errorf("%v has wrong bytes", at)
			}
		}
	})
}
