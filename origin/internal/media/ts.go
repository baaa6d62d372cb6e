package media

import (
	"errors"
	"fmt"
	"io"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

// timeTS computes the timing of a transport stream (ITU-T H.222.0) from the decoding timestamps of its audio and video
// frames. The first packet must begin within search bytes.
//
// The program clock reference (PCR) would be simpler to use, but it lags the frames by a varying margin, and a player
// starts on the first frame without waiting for that margin. The PCR is therefore only a fallback for when no frame's
// timestamp can be read, as in a scrambled stream.
func timeTS(file io.ReaderAt, size, search units.Bytes) (Timing, error) {
	t := &tsTimer{cuts: tsCuts{starts: new(starts)}}
	packets := newTSReader(io.NewSectionReader(file, 0, int64(size)), search)
	for {
		packet, end, err := packets.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return Timing{}, err
		}
		start := end - tsPacket
		if packets.stride == 192 {
			start = max(0, start-4) // include the 4-byte timestamp before the packet
		}
		t.add(packet, start, end)
	}

	timing, err := t.frames.finish(&t.demuxer.Clock).timing(size)
	if err != nil {
		timing, err = t.references.finish(&t.referenceClock).timing(size)
	}
	timing.Starts, timing.Segments = t.cuts.starts.offsets, t.cuts.segments()
	timing.MediaType = video.MPEGTS
	timing.CleanTS = packets.clean
	if packets.stray > tsRun*tsPacket { // fewer stray bytes are just a partial first or last packet
		timing.Defect = fmt.Sprintf("%v of it belong to no packet", packets.stray)
	}
	return timing, err
}

// tsTimer parses a transport stream one packet at a time.
type tsTimer struct {
	demuxer ts.Demuxer
	frames  frames
	cuts    tsCuts

	// The PCRs of the first PID that has any, taken as the frames of a picture.
	references     frames
	referenceClock ts.Clock
	referencePID   *ts.PID
}

// add parses one packet, which occupies the bytes from start to end of the stream.
func (t *tsTimer) add(packet ts.Packet, start, end units.Bytes) {
	if pcr, ok := packet.ProgramClock(); ok && !packet.IsDamaged() {
		if t.referencePID == nil {
			t.referencePID = new(packet.PID())
		}
		if packet.PID() == *t.referencePID {
			at, _ := t.referenceClock.Place(ts.Picture, pcr, false)
			t.references.begin(ts.Picture, at, &t.referenceClock)
			t.references.extend(ts.Picture, end)
		}
	}
	chunk, ok := t.demuxer.Add(packet)
	if !ok {
		t.cuts.addTable(&t.demuxer, packet, span.Of(start, end))
		return
	}
	if chunk.IsTimed {
		t.frames.begin(chunk.Role, chunk.At, &t.demuxer.Clock)
		t.cuts.add(&t.demuxer, chunk, start)
	}
	t.frames.extend(chunk.Role, end)
}
