package client

import (
	"context"
	"errors"
	"io"

	"patchcast/internal/video/splice"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

// newReader returns a reader of the viewing from its start, whose reads end with ctx.
func (v *Viewing) newReader(ctx context.Context) io.Reader {
	l := v.current()
	if !v.mayMove() && !v.video.Channel {
		return l.playback.FromStart().Reader(ctx)
	}
	s := &sequence{viewing: v, ctx: ctx, buffer: make([]byte, 256*ts.PacketSize)}
	s.enter(l)
	return s
}

// mayMove reports whether the viewing follows its site from one rendition to another. An event may get renditions at
// any time.
func (v *Viewing) mayMove() bool {
	m := v.video
	return v.options.Rendition == FollowSite && (m.Live || m.CleanTS && m.HasRenditions)
}

// sequence reads one leg after another as a single MPEG-TS. It passes on the first leg as it is.
type sequence struct {
	viewing  *Viewing
	ctx      context.Context
	timeline splice.Timeline
	out      []byte // what has been joined and not read
	err      error

	leg      *leg
	reader   io.Reader
	piece    *splice.Piece
	offset   units.Bytes // in the leg's video, of the first byte that the piece has not been given
	buffer   []byte
	buffered int // the start of a packet, which waits in buffer for its rest
}

func (s *sequence) enter(l *leg) {
	s.leg, s.reader, s.piece = l, l.playback.FromStart().Reader(s.ctx), new(splice.Piece)
	s.offset, s.buffered = l.playback.Start(), 0
}

func (s *sequence) Read(p []byte) (int, error) {
	if s.viewing.mayMove() {
		s.viewing.followSite()
	}
	for len(s.out) == 0 && s.err == nil {
		if ended := s.fill(); ended != nil {
			s.err = s.next(ended)
		}
	}
	if len(s.out) == 0 {
		return 0, s.err
	}
	n := copy(p, s.out)
	s.out = s.out[n:]
	return n, nil
}

// fill reads from the leg, and returns why that has ended, if it has.
func (s *sequence) fill() error {
	n, err := s.reader.Read(s.buffer[s.buffered:])
	s.buffered += n
	whole := s.buffered - s.buffered%ts.PacketSize
	if errors.Is(err, io.EOF) {
		whole = s.buffered
	}
	s.piece.Add(s.buffer[:whole])
	s.buffered = copy(s.buffer, s.buffer[whole:s.buffered])
	s.offset += units.Bytes(whole)
	if s.leg.isLeaving.Load() {
		if dropped := s.piece.CutAtKeyframe(); dropped > 0 {
			s.offset, err = s.offset-units.Bytes(dropped), errMoved
		}
	}
	s.out = s.piece.Take(&s.timeline)
	_, _ = s.timeline.Write(s.out) // it never fails
	return err
}

// next goes on to the next leg, or returns the error with which the sequence ends.
func (s *sequence) next(cause error) error {
	if isReplaced := s.leg != s.viewing.current(); s.ctx.Err() != nil || !isReplaced && !s.viewing.outlasts(cause) {
		return cause
	}
	l, err := s.viewing.replace(s.leg, s.offset, cause)
	if err == nil {
		s.enter(l)
	}
	return err
}
