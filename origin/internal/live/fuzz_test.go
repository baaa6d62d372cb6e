package live

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtp"

	"patchcast/internal/video/clip"
	"patchcast/origin/internal/media"
)

func clipInRTP(t testing.TB, first uint16) (data []byte, packets [][]byte) {
	var out bytes.Buffer
	if err := (clip.Clip{Length: time.Second, Rate: clip.FullRate}).Write(&out); err != nil {
		t.Fatal(err)
	}
	for payload := range slices.Chunk(out.Bytes(), 7*tsPacket) {
		header := rtp.Header{Version: 2, PayloadType: 33, SequenceNumber: first + uint16(len(packets)), SSRC: 7}
		packet, _ := (&rtp.Packet{Header: header, Payload: payload}).Marshal()
		packets = append(packets, packet)
	}
	return out.Bytes(), packets
}

func TestRTPIsPutInOrderAndGapsAreSteppedOver(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 18))
		_, packets := clipInRTP(t, 65_500)
		lost := 1 + random.IntN(len(packets)-1)
		packets = slices.Delete(packets, lost, lost+1)
		var want, got []byte
		for _, packet := range packets {
			want = append(want, packet[12:]...)
		}
		for near := range slices.Chunk(packets[1:], 8) {
			random.Shuffle(len(near), func(i, j int) { near[i], near[j] = near[j], near[i] })
		}
		var d reassembler
		for _, packet := range packets {
			for range 1 + random.IntN(2) {
				got = append(got, d.push(packet)...)
			}
		}
		if got = append(got, d.flush()...); !bytes.Equal(got, want) {
			t.Errorf("seed %d: %d bytes of %d, or in the wrong order", seed, len(got), len(want))
		}
	}
}

// FuzzInput passes datagrams through every parser that reads a publisher's bytes.
func FuzzInput(f *testing.F) {
	data, packets := clipInRTP(f, 0)
	f.Add(data[:10*tsPacket], uint16(tsPacket))
	f.Add(data[5:20*tsPacket], uint16(1472))
	f.Add(slices.Concat(packets[0], packets[2], packets[1]), uint16(len(packets[0])))
	f.Fuzz(func(t *testing.T, input []byte, size uint16) {
		var d reassembler
		var recorded bytes.Buffer
		follower := media.NewFollower(media.Place{})
		out := io.MultiWriter(&recorded, follower)
		for datagram := range slices.Chunk(input, max(1, int(size))) {
			_, _ = out.Write(d.push(datagram))
			if len(d.buffered) > maxReordered {
				t.Fatalf("%d packets are held", len(d.buffered))
			}
		}
		_, _ = out.Write(d.flush())
		media.BeginsAsTS(input)

		needed, recent := follower.Rates()
		if recorded.Len() > len(input) || follower.Length() < 0 || needed < 0 || recent < 0 {
			t.Fatalf("%d bytes of %d, %v long, at %v and %v", recorded.Len(), len(input), follower.Length(), needed, recent)
		}
		segments, _ := follower.Segments()
		for i, s := range segments.List {
			if int(s.Offset) > recorded.Len() || i > 0 && (s.Offset <= segments.List[i-1].Offset || s.Seconds < segments.List[i-1].Seconds) {
				t.Fatalf("the segments are %v", segments.List)
			}
		}
	})
}

func TestInputsAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]string{
		"talk=udp://:5000":                          "talk 0.0.0.0:5000 invalid IP",
		"a=b=RTP://localhost:5000/":                 "a=b 127.0.0.1:5000 invalid IP",
		"talk=udp://10.0.0.7@232.1.1.1:5000":        "talk 232.1.1.1:5000 10.0.0.7",
		"talk=udp://239.1.1.1:5000?source=10.0.0.7": "talk 239.1.1.1:5000 10.0.0.7",
		"udp://:5000":                               "", "talk=udp://host:5000": "", "../x=udp://:5000": "", "talk=udp://:5000?pkt_size=1316": "",
	} {
		in, err := ParseInput(text)
		if got := in.ID + " " + in.Address.String() + " " + in.Source.String(); (err != nil) != (want == "") || err == nil && got != want {
			t.Errorf("%s: %s, %v", text, got, err)
		}
	}
}
