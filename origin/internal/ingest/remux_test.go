package ingest

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/abema/go-mp4"
	"github.com/bluenviron/gortmplib/pkg/bytecounter"
	"github.com/bluenviron/gortmplib/pkg/message"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"patchcast/internal/video/ts"
	"patchcast/origin/internal/media"
)

var (
	sps = []byte{0x67, 0x42, 0xC0, 0x0A, 0xD9, 0x02, 0x8D, 0xB0, 0x11, 0, 0, 3, 0, 1, 0, 0, 3, 0, 0x32, 0x0F, 0x12, 0x26, 0x48}
	pps = []byte{0x68, 0xCB, 0x83, 0xCB, 0x20}
)

// publication returns the messages of some frames of H.264 and AAC, which are 40 ms apart from the time start on.
func publication(start time.Duration, frames int) []message.Message {
	avc := &mp4.AVCDecoderConfiguration{
		ConfigurationVersion: 1, LengthSizeMinusOne: 3, NumOfSequenceParameterSets: 1, NumOfPictureParameterSets: 1,
		SequenceParameterSets: []mp4.AVCParameterSet{{Length: uint16(len(sps)), NALUnit: sps}},
		PictureParameterSets:  []mp4.AVCParameterSet{{Length: uint16(len(pps)), NALUnit: pps}},
	}
	avc.SetType(mp4.BoxTypeAvcC())
	aac := &mpeg4audio.AudioSpecificConfig{Type: mpeg4audio.ObjectTypeAACLC, SampleRate: 48000, ChannelConfig: 2}
	messages := []message.Message{
		&message.Video{ChunkStreamID: 6, Codec: message.CodecH264, Type: message.VideoTypeConfig, AVCConfig: avc},
		&message.Audio{ChunkStreamID: 4, Codec: message.CodecMPEG4Audio, AACType: message.AudioAACTypeConfig, AACConfig: aac},
	}
	for n := range frames {
		at := (start + time.Duration(n)*40*time.Millisecond) % (time.Millisecond << 32)
		nal := []byte{0, 0, 0, 2, map[bool]byte{true: 0x65, false: 0x41}[n%25 == 0], 0x88}
		messages = append(messages,
			&message.VideoExCodedFrames{ChunkStreamID: 6, FourCC: message.FourCCAVC, DTS: at, PTSDelta: 80 * time.Millisecond, Payload: nal},
			&message.Audio{ChunkStreamID: 4, Codec: message.CodecMPEG4Audio, AACType: message.AudioAACTypeAU, DTS: at, AU: []byte{1, 2}})
	}
	return messages
}

func TestAPublicationBecomesATransportStreamAcrossTheWrapOfItsClock(t *testing.T) {
	messages := publication(time.Millisecond<<32-time.Second, 76)
	stream, err := io.ReadAll(&remuxer{next: func() (m message.Message, err error) {
		if len(messages) == 0 {
			return nil, io.EOF
		}
		m, messages = messages[0], messages[1:]
		return m, nil
	}})
	follower := media.NewFollower(media.Place{})
	_, _ = follower.Write(stream)
	segments, _ := follower.Segments()
	if format := follower.Format(); err != nil || follower.Length() != 3*time.Second || len(segments.List) != 4 || format.String() != "H.264 160x96, AAC" {
		t.Errorf("it has %v in %d segments, of %v: %v", follower.Length(), len(segments.List), format, err)
	}
	if n := bytes.Count(stream, slices.Concat(ts.StartCode, pps)); n != 4 || segments.TablesTo > 0 {
		t.Errorf("%d keyframes have the parameter sets, and the segments are %+v", n, segments)
	}
}

// FuzzPublication passes what follows the handshake through the library's reader, the remuxer and the follower.
func FuzzPublication(f *testing.F) {
	var wire bytes.Buffer
	counted := bytecounter.NewWriter(&wire)
	writer := message.NewWriter(counted, counted, false)
	for _, m := range publication(0, 3) {
		if err := writer.Write(m); err != nil {
			f.Fatal(err)
		}
	}
	f.Add(wire.Bytes())
	f.Fuzz(func(t *testing.T, input []byte) {
		counted := bytecounter.NewReader(bytes.NewReader(input))
		reader := message.NewReader(counted, counted, func(uint32) error { return nil })
		stream, _ := io.ReadAll(&remuxer{next: func() (message.Message, error) { return read(reader) }})
		if len(stream)%ts.PacketSize != 0 {
			t.Errorf("it gives %d bytes", len(stream))
		}
		follower := media.NewFollower(media.Place{})
		_, _ = follower.Write(stream)
		follower.Forget(follower.Length())
		follower.Format().Warnings()
	})
}

func TestAStreamIDNamesTheEvent(t *testing.T) {
	for streamID, want := range map[string]string{"hall": "hall", "a/b@360p\n": "a/b@360p", "#!::m=publish,r=hall": "hall", "#!::u=ann": ""} {
		if got := resourceOf(streamID); got != want {
			t.Errorf("%q names %q", streamID, got)
		}
	}
}
