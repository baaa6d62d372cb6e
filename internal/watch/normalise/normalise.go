// Package normalise turns any MPEG transport stream of H.264 or HEVC into what a browser's strict decoder takes:
// fragmented MP4 with one picture track and one sound track, on one unbroken timeline. It decodes nothing.
//
// Package ts follows the programme and closes the gaps. This package then drops a damaged picture and those that depend
// on it (picture.go), fills missing sound with silence (sound.go), and starts a new [Run] when a format changes.
package normalise

import (
	"errors"
	"fmt"

	"patchcast/internal/video/ts"
)

// UnsupportedError means that a stream has no picture that a browser could show.
type UnsupportedError struct {
	Codec ts.Codec // empty if no frame was found
}

func (e *UnsupportedError) Error() string {
	if e.Codec == "" {
		return "the video has no picture or sound that can be read"
	}
	return fmt.Sprintf("the video's picture is %s, and only H.264 and HEVC are converted for browsers", e.Codec)
}

// maxQueued bounds the output that has not been taken, and the input that may pass before there is any.
const maxQueued = 128 << 20

// ErrTooLarge means that too much output has built up since the last call to Take.
var ErrTooLarge = errors.New("a segment of the video has over 128 MiB")

// Config says where in a stream the input begins, and what the output may hold.
type Config struct {
	// The input begins at a segment of the origin's index: its first frame on PID has the time Start. The zero values
	// mean the start of the stream.
	Start ts.Time
	PID   ts.PID
	// IsLive means that the input comes no sooner than it plays.
	IsLive bool
	// Sound, unless it is nil, is the only format of sound that the output has. Sound in another becomes silence.
	Sound *ts.SoundFormat
	// Without lists the codecs of sound that the browser lacks.
	Without []ts.Codec
}

// Normaliser converts the stream that is written to it. How the input is divided into writes makes no difference.
type Normaliser struct {
	config  Config
	framer  ts.Framer
	demuxer *ts.Demuxer
	frames  assembler
	picture pictureTrack
	sound   soundTrack
	out     output

	isAnchored bool
	shift      ts.Time // from the demuxer's timeline, which begins with the input, to the whole stream's
	unused     int     // the bytes written since the last frame that had a timestamp
	err        error
}

// New returns a Normaliser.
func New(config Config) *Normaliser {
	n := &Normaliser{config: config, demuxer: ts.NewDemuxer(config.PID), isAnchored: config.Start == 0}
	n.picture = newPictureTrack(&n.out, config)
	n.sound = newSoundTrack(&n.out, config)
	n.frames.track = &n.picture
	return n
}

func (n *Normaliser) Write(p []byte) (int, error) {
	n.framer.Split(p, false, n.add)
	if n.unused += len(p); n.unused > maxQueued && n.err == nil {
		n.err = &UnsupportedError{}
	}
	return len(p), n.err
}

// Close ends the input, and brings both tracks to the same end.
func (n *Normaliser) Close() error {
	n.framer.Split(nil, true, n.add)
	n.frames.interrupt()
	n.sound.split(true)
	if n.err == nil && !n.picture.hasBegun() && !n.sound.hasPlayed && n.config.Start == 0 {
		n.err = &UnsupportedError{}
	}
	if n.err == nil {
		end := n.sound.reached()
		if !n.sound.hasPlayed { // only the clock knows how long the last of some slides lasts
			end = max(end, n.demuxer.Clock.End()+n.shift)
		}
		n.sound.fill(n.picture.finish(end))
	}
	return n.err
}

func (n *Normaliser) add(packet ts.Packet) {
	chunk, ok := n.demuxer.Add(packet)
	if !ok || n.err != nil || !n.anchor(chunk) {
		return
	}
	chunk.At += n.shift
	codec := n.demuxer.PictureCodec()
	switch {
	case chunk.Role == ts.Sound && !n.demuxer.SoundCodec().MayPlay():
		n.sound.leftOut = n.demuxer.SoundCodec()
	case chunk.Role == ts.Sound:
		n.sound.add(chunk)
	case codec == ts.H264 || codec == ts.HEVC:
		n.frames.add(chunk, codec)
	case codec != "":
		n.err = &UnsupportedError{Codec: codec}
	}
	if chunk.IsTimed {
		n.unused = 0
		n.keepUp(chunk)
	}
	if n.out.size > maxQueued {
		n.err = ErrTooLarge
	}
}

// anchor ties the demuxer's timeline to the stream's at the segment's first frame. It reports false before that frame.
func (n *Normaliser) anchor(chunk ts.Chunk) bool {
	isLead := chunk.Role == ts.Picture || n.demuxer.PID(ts.Sound) == n.config.PID || n.demuxer.Lacks(ts.Picture)
	if !n.isAnchored && chunk.IsTimed && isLead {
		n.isAnchored, n.shift = true, n.config.Start-chunk.At
	}
	return n.isAnchored
}

// keepUp extends whichever track has nothing of its own, since a browser stops where either track does.
func (n *Normaliser) keepUp(chunk ts.Chunk) {
	switch {
	case chunk.Role == ts.Picture:
		if n.picture.needsKey {
			n.picture.follow(chunk.At, usualLead)
		}
		n.sound.follow(chunk.At, n.demuxer.Lacks(ts.Sound))
	case n.demuxer.Lacks(ts.Picture):
		n.frames.interrupt()
		n.picture.blackUntil(chunk.At)
		n.sound.follow(chunk.At, false)
	default:
		// The last frame before a still is whole, though no other has begun to show that.
		if chunk.At-n.picture.reached() > n.picture.lead {
			n.frames.flush()
		}
		n.picture.follow(chunk.At, n.picture.lead)
	}
}

// Reached returns the time before which the output is complete.
func (n *Normaliser) Reached() ts.Time { return min(n.picture.reached(), n.sound.reached()) }

// Take removes and returns the output that is decoded before the time until.
func (n *Normaliser) Take(until ts.Time) []Run { return n.out.take(until) }

// HasSound reports whether the output has had any sound but silence.
func (n *Normaliser) HasSound() bool { return n.sound.hasPlayed }

// HasOpenKeys reports whether the output has had a keyframe that is no IDR frame. A strict decoder can start at one
// only if the output begins there.
func (n *Normaliser) HasOpenKeys() bool { return n.picture.hasOpenKeys }

// Held returns how far the input has gone beyond the output, as when a still's duration is not known yet.
func (n *Normaliser) Held() ts.Time { return n.demuxer.Clock.Latest() + n.shift - n.Reached() }

// LeftOut returns the codec of the sound that is being replaced with silence, or "".
func (n *Normaliser) LeftOut() ts.Codec { return n.sound.leftOut }
