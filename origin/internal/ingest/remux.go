package ingest

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/bluenviron/gortmplib/pkg/message"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mpegts"

	"patchcast/internal/video/ts"
)

const (
	// trackWait is how long the first track waits for the other, so that the tables list both from the start. The
	// library's own reader waits 2 s, which would put every viewer that far behind.
	trackWait = 300 * ts.Millisecond
	// maxEarlyFrames bounds the wait for an encoder whose timestamps stand still.
	maxEarlyFrames = 32
	// firstStamp keeps the clock reference, which runs ahead of the frames, above zero.
	firstStamp = 1400 * ts.Millisecond
)

// remuxer reads the messages of an RTMP publisher as an MPEG-TS.
type remuxer struct {
	next    func() (message.Message, error)
	decoder decoder
	early   []frame // the frames that wait for the tables to be decided
	tracks  [2]*mpegts.Track
	writer  *mpegts.Writer
	out     bytes.Buffer

	hasBegun bool
	last     time.Duration // the last timestamp, as RTMP has it
	at       ts.Time       // the same, on a clock that begins at zero and does not wrap
}

// Read implements io.Reader. It may return no bytes and no error, after a message that has no frame.
func (r *remuxer) Read(p []byte) (int, error) {
	if r.out.Len() == 0 {
		m, err := r.next()
		if err == nil {
			err = r.add(m)
		}
		if err != nil {
			return 0, explain(err)
		}
	}
	n, _ := r.out.Read(p) // an empty buffer is not the end
	return n, nil
}

// explain returns the error for the recorder.
func explain(err error) error {
	switch {
	case errors.Is(err, io.EOF):
		return io.EOF
	case strings.HasPrefix(err.Error(), "unsupported"): // the library has no types for its errors
		return errCodec(err.Error())
	}
	return err
}

func (r *remuxer) add(m message.Message) error {
	f, ok, err := r.decoder.decode(m)
	if !ok {
		return err
	}
	f.at = r.unwrap(f.stamp)
	r.early = append(r.early, f)
	codecs := r.decoder.codecs
	if r.writer == nil && slices.Contains(codecs[:], nil) && f.at < trackWait && len(r.early) < maxEarlyFrames {
		return nil
	}
	if err := r.updateTracks(); err != nil {
		return err
	}
	for _, f := range r.early {
		if f.codec == r.tracks[f.role].Codec {
			err = cmp.Or(err, f.writeTo(r.writer, r.tracks[f.role]))
		}
	}
	r.early = r.early[:0]
	return err
}

// unwrap returns the time of an RTMP timestamp, which has 32 bits of milliseconds and so wraps after 49 days.
func (r *remuxer) unwrap(stamp time.Duration) ts.Time {
	if r.hasBegun {
		r.at += ts.Time(int32((stamp - r.last).Milliseconds())) * ts.Millisecond
	}
	r.hasBegun, r.last = true, stamp
	return r.at
}

// updateTracks begins new tables if a track has appeared or changed its codec.
func (r *remuxer) updateTracks() error {
	var tracks []*mpegts.Track
	isSame := true
	for role, codec := range r.decoder.codecs {
		if codec != nil && (r.tracks[role] == nil || r.tracks[role].Codec != codec) {
			isSame = false
		}
	}
	if isSame {
		return nil
	}
	for role, codec := range r.decoder.codecs {
		if codec != nil {
			r.tracks[role] = &mpegts.Track{PID: 0x100 + uint16(role), Codec: codec} // the PIDs that ffmpeg uses
			tracks = append(tracks, r.tracks[role])
		}
	}
	r.writer = &mpegts.Writer{W: &r.out, Tracks: tracks}
	return r.writer.Initialize()
}
