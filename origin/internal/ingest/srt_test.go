package ingest

import (
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	srt "github.com/datarhei/gosrt"
)

// drawHandshake returns a conclusion whose extensions are drawn at random.
func drawHandshake(random *rand.Rand) []byte {
	const header, fixed = 16, 48
	packet := make([]byte, header+fixed, 200)
	packet[0] = 0x80
	binary.BigEndian.PutUint32(packet[header:], 5)
	binary.BigEndian.PutUint16(packet[header+6:], 7)
	binary.BigEndian.PutUint32(packet[header+20:], 0xFFFFFFFF)
	for range random.IntN(4) {
		words := random.IntN(8)
		packet = append(packet, 0, byte(1+random.IntN(7)), 0, byte(words))
		for range 4 * words {
			packet = append(packet, byte(random.IntN(256)))
		}
	}
	return append(packet, make([]byte, random.IntN(4))...)
}

func TestSRTOutlastsMalformedHandshakes(t *testing.T) {
	listener, err := ListenSRT("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = ServeSRT(t.Context(), listener, Config{Log: slog.New(slog.DiscardHandler)}) }()
	conn, err := net.Dial("udp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		if _, err := conn.Write(drawHandshake(random)); err != nil {
			t.Fatal(err)
		}
		time.Sleep(100 * time.Microsecond) // the listener drops what it has no room for
	}

	config := srt.DefaultConfig()
	config.StreamId, config.ConnectionTimeout = "hall", 20*time.Second
	_, err = srt.Dial("srt", listener.Addr().String(), config)
	if err == nil || !strings.Contains(err.Error(), "rejected") {
		t.Errorf("a caller without a passphrase gets %v", err)
	}
}
