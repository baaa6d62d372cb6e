package ingest

import (
	"errors"
	"net/http"
	"reflect"
	"slices"
	"time"

	"github.com/abema/go-mp4"
	"github.com/bluenviron/gortmplib/pkg/message"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mpegts"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mpegts/codecs"

	"patchcast/internal/video/ts"
	"patchcast/internal/wire"
)

// frame is a picture or a frame of sound.
type frame struct {
	role         ts.Role
	codec        codecs.Codec
	stamp, delay time.Duration // when it is decoded, as RTMP has it, and how much later it is shown
	at           ts.Time       // when it is decoded, on the remuxer's clock
	data         [][]byte      // the NAL units of a picture, or the one frame of sound
}

func (f frame) writeTo(w *mpegts.Writer, track *mpegts.Track) error {
	const stampMask = 1<<33 - 1
	dts := int64(firstStamp+f.at) & stampMask
	pts := (dts + int64(ts.TimeOf(f.delay.Seconds()))) & stampMask
	switch f.codec.(type) {
	case *codecs.H264:
		return w.WriteH264(track, pts, dts, f.data)
	case *codecs.H265:
		return w.WriteH265(track, pts, dts, f.data)
	case *codecs.MPEG4Audio:
		return w.WriteMPEG4Audio(track, pts, f.data)
	default:
		return w.WriteMPEG1Audio(track, pts, f.data)
	}
}

// decoder finds the frames in the messages of RTMP and Enhanced RTMP. Of several tracks it takes the first.
type decoder struct {
	codecs     [2]codecs.Codec // by role; a codec is replaced only when it changes
	parameters [][]byte        // the picture's parameter sets, which RTMP sends once and a TS needs at each keyframe
}

func errCodec(problem string) error {
	return wire.Errorf(http.StatusUnsupportedMediaType,
		"%s: by RTMP, send H.264 or HEVC, and AAC or MP3. In ffmpeg that is -c:v libx264 -c:a aac", problem)
}

// decode reports false for a message that has no frame.
func (d *decoder) decode(m message.Message) (f frame, ok bool, err error) {
	switch m := m.(type) {
	case *message.Video:
		if m.Type == message.VideoTypeAU {
			return d.picture(m.DTS, m.PTSDelta, m.AU)
		}
		d.configurePicture(m.AVCConfig, m.HEVCConfig)
	case *message.VideoExSequenceStart:
		if m.AVCConfig == nil && m.HEVCConfig == nil {
			return f, false, errCodec("the picture is AV1 or VP9")
		}
		d.configurePicture(m.AVCConfig, m.HEVCConfig)
	case *message.VideoExCodedFrames:
		return d.picture(m.DTS, m.PTSDelta, m.Payload)
	case *message.VideoExFramesX:
		return d.picture(m.DTS, 0, m.Payload)
	case *message.Audio:
		if m.Codec == message.CodecMPEG1Audio {
			d.setCodec(ts.Sound, new(codecs.MPEG1Audio))
		} else if m.Codec != message.CodecMPEG4Audio {
			return f, false, errCodec("the sound is PCM or G.711")
		}
		d.configureSound(m.AACConfig)
		return d.sound(m.DTS, m.AU)
	case *message.AudioExSequenceStart:
		if m.AACConfig == nil {
			return f, false, errCodec("the sound is not AAC")
		}
		d.configureSound(m.AACConfig)
	case *message.AudioExCodedFrames:
		return d.sound(m.DTS, m.Payload)
	case *message.VideoExMultitrack:
		if m.TrackID == 0 {
			return d.decode(m.Wrapped)
		}
	case *message.AudioExMultitrack:
		if m.TrackID == 0 {
			return d.decode(m.Wrapped)
		}
	}
	return f, false, nil
}

func (d *decoder) setCodec(role ts.Role, codec codecs.Codec) {
	if !reflect.DeepEqual(d.codecs[role], codec) {
		d.codecs[role] = codec
	}
}

func (d *decoder) configurePicture(avc *mp4.AVCDecoderConfiguration, hevc *mp4.HvcC) {
	switch {
	case avc != nil:
		d.setCodec(ts.Picture, new(codecs.H264))
		d.parameters = nil
		for _, set := range slices.Concat(avc.SequenceParameterSets, avc.PictureParameterSets) {
			d.parameters = append(d.parameters, set.NALUnit)
		}
	case hevc != nil:
		d.setCodec(ts.Picture, new(codecs.H265))
		d.parameters = nil
		for _, array := range hevc.NaluArrays {
			for _, set := range array.Nalus {
				d.parameters = append(d.parameters, set.NALUnit)
			}
		}
	}
	d.parameters = slices.DeleteFunc(d.parameters, func(nal []byte) bool { return len(nal) == 0 })
}

func (d *decoder) configureSound(aac *mpeg4audio.AudioSpecificConfig) {
	if aac != nil {
		d.setCodec(ts.Sound, &codecs.MPEG4Audio{Config: *aac})
	}
}

func (d *decoder) sound(stamp time.Duration, data []byte) (frame, bool, error) {
	f := frame{role: ts.Sound, codec: d.codecs[ts.Sound], stamp: stamp, data: [][]byte{data}}
	return f, f.codec != nil && len(data) > 0, nil
}

func (d *decoder) picture(stamp, delay time.Duration, data []byte) (frame, bool, error) {
	f := frame{role: ts.Picture, codec: d.codecs[ts.Picture], stamp: stamp, delay: max(0, delay)}
	var units h264.AVCC
	if err := units.Unmarshal(data); errors.Is(err, h264.ErrAVCCNoNALUs) || f.codec == nil {
		return f, false, nil
	} else if err != nil {
		return f, false, err
	}
	isDelimiter := func(nal []byte) bool { return h264.NALUType(nal[0]&0x1F) == h264.NALUTypeAccessUnitDelimiter }
	isKey := func(nal []byte) bool { // an encoder that refreshes gradually marks its keyframes with SEI
		const recoveryPoint = 6
		kind := h264.NALUType(nal[0] & 0x1F)
		return kind == h264.NALUTypeIDR || kind == h264.NALUTypeSEI && len(nal) > 1 && nal[1] == recoveryPoint
	}
	if _, isHEVC := f.codec.(*codecs.H265); isHEVC {
		isDelimiter = func(nal []byte) bool { return h265.NALUType(nal[0]>>1) == h265.NALUType_AUD_NUT }
		isKey = func(nal []byte) bool { return h265.IsRandomAccess([][]byte{nal}) }
	}
	// The writer adds a delimiter, which must come before the parameter sets.
	f.data = slices.DeleteFunc(units, func(nal []byte) bool { return len(nal) == 0 || isDelimiter(nal) })
	if slices.ContainsFunc(f.data, isKey) {
		f.data = slices.Concat(d.parameters, f.data)
	}
	return f, len(f.data) > 0, nil
}
