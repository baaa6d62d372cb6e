package media

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"patchcast/internal/video/ts"
)

// Format describes what an encoder sends. A field is zero while it is unknown.
type Format struct {
	Picture, Sound ts.Codec
	Width, Height  int
	// KeyInterval is the time between the last two keyframes, or since the last if that is longer.
	KeyInterval time.Duration
	isDeep      bool // the picture is H.264 with more than 8 bits, or more colour than 4:2:0
}

// maxKeyInterval is the longest time between keyframes that draws no warning. It is twice what encoders recommend.
const maxKeyInterval = 4500 * time.Millisecond

// Warnings returns a sentence for each thing that will trouble viewers.
func (f Format) Warnings() (warnings []string) {
	switch {
	case f.Picture == ts.HEVC:
		warnings = append(warnings, "many browsers cannot play HEVC: set the encoder to H.264")
	case f.Picture != "" && f.Picture != ts.H264:
		warnings = append(warnings, fmt.Sprintf("browsers cannot play %s video: set the encoder to H.264", f.Picture))
	case f.isDeep:
		warnings = append(warnings, "many browsers play H.264 only with 8 bits and 4:2:0: set the encoder to yuv420p")
	}
	if f.Sound == ts.MP2 || !f.Sound.MayPlay() {
		warnings = append(warnings, fmt.Sprintf("browsers cannot play %s sound: set the encoder to AAC", f.Sound))
	}
	if f.KeyInterval > maxKeyInterval {
		warnings = append(warnings, "keyframes are far apart, so viewers join that far behind: send one every 2 s")
	}
	return warnings
}

// String returns the codecs and the size, such as "H.264 1280x720, AAC".
func (f Format) String() string {
	picture := string(cmp.Or(f.Picture, "no picture"))
	if f.Width > 0 {
		picture += fmt.Sprintf(" %dx%d", f.Width, f.Height)
	}
	return strings.Join([]string{picture, string(cmp.Or(f.Sound, "no sound"))}, ", ")
}

// formatReader finds a stream's Format.
type formatReader struct {
	Format
	keyAt ts.Time
	key   []byte // the start of the keyframe that is arriving; nil between keyframes
	// sniffed is the codec that the latest sound looks like, since the tables do not tell MP3 from MP2.
	sniffed ts.Codec
}

// parameterReach is how far into a keyframe its parameter sets are looked for.
const parameterReach = 2048

func (r *formatReader) add(d *ts.Demuxer, chunk ts.Chunk) {
	if chunk.Role == ts.Sound {
		if chunk.IsTimed {
			r.sniffed = cmp.Or(ts.SniffSound(chunk.Data).Codec, r.sniffed)
		}
		return
	}
	if r.key != nil && (chunk.Begins || len(r.key) > parameterReach) {
		r.readParameters(d.PictureCodec())
		r.key = nil
	}
	switch since := (chunk.At - r.keyAt).Duration(); {
	case d.IsKeyframe(chunk):
		r.KeyInterval, r.keyAt, r.key = since, chunk.At, bytes.Clone(chunk.Data)
	case r.key != nil:
		r.key = append(r.key, chunk.Data...)
	case chunk.IsTimed:
		r.KeyInterval = max(r.KeyInterval, since)
	}
}

func (r *formatReader) readParameters(codec ts.Codec) {
	const sequenceHeader = 0xB3
	for nal := range bytes.SplitSeq(r.key, ts.StartCode) {
		var avc h264.SPS
		var hevc h265.SPS
		switch {
		case len(nal) < 4:
		case codec == ts.H264 && h264.NALUType(nal[0]&0x1F) == h264.NALUTypeSPS && avc.Unmarshal(nal) == nil:
			r.Width, r.Height = avc.Width(), avc.Height()
			r.isDeep = avc.ChromaFormatIdc > 1 || avc.BitDepthLumaMinus8 > 0
		case codec == ts.HEVC && h265.NALUType(nal[0]>>1) == h265.NALUType_SPS_NUT && hevc.Unmarshal(nal) == nil:
			r.Width, r.Height = hevc.Width(), hevc.Height()
		case (codec == "MPEG-1" || codec == "MPEG-2") && nal[0] == sequenceHeader:
			r.Width, r.Height = int(nal[1])<<4|int(nal[2]>>4), int(nal[2]&0x0F)<<8|int(nal[3])
		}
	}
}

func (r *formatReader) now(d *ts.Demuxer) Format {
	f := r.Format
	if f.Picture, f.Sound = d.PictureCodec(), d.SoundCodec(); f.Sound.MayPlay() && !d.Lacks(ts.Sound) {
		f.Sound = cmp.Or(r.sniffed, f.Sound)
	}
	if d.Lacks(ts.Picture) {
		return Format{Sound: f.Sound}
	}
	return f
}
