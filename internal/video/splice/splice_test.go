package splice

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"testing"
	"time"

	"patchcast/internal/suite"
	"patchcast/internal/suite/rough"
	"patchcast/internal/video/clip"
	"patchcast/internal/video/ts"
)

// join returns the pieces as one stream. Each is added in parts of the given size.
func join(size int, pieces ...[]byte) (joined []byte) {
	var timeline Timeline
	for _, data := range pieces {
		var piece Piece
		for part := range slices.Chunk(data, size) {
			piece.Add(part)
			next := piece.Take(&timeline)
			_, _ = timeline.Write(next)
			joined = append(joined, next...)
		}
	}
	return joined
}

func testClip(t testing.TB, length time.Duration) []byte {
	var data bytes.Buffer
	if err := (clip.Clip{Length: length, Rate: clip.MinRate}).Write(&data); err != nil {
		t.Fatal(err)
	}
	return data.Bytes()
}

func TestAStreamThatIsTakenUpWhereItBrokeOffIsUnchanged(t *testing.T) {
	data := testClip(t, 5*time.Second)
	for at := 0; at < len(data)*9/10; at += 37 * ts.PacketSize {
		if !bytes.Equal(join(1000, data[:at], data[at:]), data) {
			t.Errorf("a break at byte %d has changed it", at)
		}
	}
}

// The pieces have any timestamps and PIDs, and begin and end anywhere.
func TestDrawnPiecesMakeOneTimelineThatFFmpegReads(t *testing.T) {
	if _, err := exec.LookPath("ffmpeg"); err != nil {
		t.Skip("this needs ffmpeg")
	}
	for seed := range suite.Pick(uint64(3), 60) {
		random := rand.New(rand.NewPCG(seed, 0))
		var pieces [][]byte
		for range 2 + random.IntN(3) {
			muxer := []string{"", "-mpegts_start_pid 0x200 -mpegts_pmt_start_pid 0x100"}[random.IntN(2)]
			data, err := rough.Clip{Seconds: 6, Muxer: muxer, SoundFirst: random.IntN(2) == 0}.Make()
			if err != nil {
				t.Fatal(err)
			}
			third := len(data) / ts.PacketSize / 3
			from, to := random.IntN(third)*random.IntN(2), 3*third-random.IntN(third)
			if len(pieces) == 0 {
				from = 0
			}
			pieces = append(pieces, rough.Shift(data, ts.Time(random.Int64N(1<<33)))[from*ts.PacketSize:to*ts.PacketSize])
		}
		joined := join(1+random.IntN(20_000), pieces...)
		if err := checkTimeline(joined); err != nil || !bytes.HasPrefix(joined, pieces[0]) {
			t.Errorf("seed %d: the first piece has changed, or %v", seed, err)
		}
		said, err := rough.FFmpeg(joined, "-i", "-", "-map", "0", "-c", "copy", "-f", "framecrc", "-")
		if tracks := bytes.Count(said, []byte("#media_type")); err != nil || tracks != 2 || bytes.Count(said, []byte("\n")) < 70*len(pieces) {
			t.Errorf("seed %d: ffmpeg finds %d tracks, or too few frames: %v", seed, tracks, err)
		}
	}
}

// checkTimeline returns an error unless each track's timestamps rise in small steps, on one PID.
func checkTimeline(stream []byte) error {
	var demuxer ts.Demuxer
	var last [2]ts.Chunk
	for p := range slices.Chunk(stream, ts.PacketSize) {
		if chunk, _ := demuxer.Add(p); chunk.IsTimed {
			step := chunk.Stamp.Since(last[chunk.Role].Stamp)
			if last[chunk.Role].IsTimed && (step <= 0 || step > 1300*ts.Millisecond || chunk.Jumped) {
				return fmt.Errorf("track %d steps by %v at %v", chunk.Role, step.Duration(), chunk.At.Duration())
			}
			last[chunk.Role] = chunk
		}
	}
	return nil
}

func FuzzJoin(f *testing.F) {
	start := testClip(f, time.Second)[:12*ts.PacketSize]
	moved := bytes.ReplaceAll(start, []byte{0xE1, 0x00}, []byte{0xE2, 0x00})
	moved = bytes.ReplaceAll(moved, []byte{0x47, 0x41, 0x00}, []byte{0x47, 0x42, 0x00})
	f.Add(start, start, uint16(500))
	f.Add(start, moved, uint16(188))
	f.Add(start[:5*ts.PacketSize], start[5*ts.PacketSize:], uint16(1))
	f.Fuzz(func(t *testing.T, first, second []byte, size uint16) {
		joined := join(1+int(size), first, second, first)
		if tables := 4 * ts.PacketSize; !bytes.HasPrefix(joined, first) || len(joined) > 2*len(first)+len(second)+tables {
			t.Errorf("pieces of %d and %d bytes make %d, or the first has changed", len(first), len(second), len(joined))
		}
		var standby Piece
		standby.Add(second)
		standby.StandBy()
		standby.Add(first)
		if next := standby.Take(new(Timeline)); len(next)%ts.PacketSize != 0 {
			t.Errorf("a standby gives %d bytes", len(next))
		}
	})
}
