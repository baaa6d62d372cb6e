package receive

import (
	"context"
	"encoding/binary"
	"io"
	"slices"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
)

// View is the file as it is presented to a player: either the whole video, or the video with the bytes between its
// header and the start offset removed.
type View struct {
	playback *Playback
	parts    []viewPart
	size     units.Bytes
}

// viewPart is a byte range of the video, or filler of the same length that replaces the range.
type viewPart struct {
	bytes  byterange.Range
	filler bool
}

// Whole returns a view of the unmodified file.
func (p *Playback) Whole() View { return p.view(viewPart{bytes: span.Of(0, p.video.Size)}) }

// FromStart returns a view that plays from the playback's start offset.
func (p *Playback) FromStart() View {
	const boxHeader = 16
	m := p.video
	if m.Init == 0 {
		return p.view(viewPart{bytes: span.Of(p.start, m.Size)})
	}
	if p.start < m.Init+boxHeader {
		return p.Whole()
	}
	header := viewPart{bytes: span.Of(0, m.Init)}
	// Leave out any index at the end of the file, because it describes the whole video and would mislead the player.
	rest := viewPart{bytes: span.Of(p.start, max(p.start+1, m.Size-m.Tail))}
	if m.FixedOffsets {
		return p.view(header, viewPart{bytes: span.Of(m.Init, p.start), filler: true}, rest)
	}
	return p.view(header, rest)
}

func (p *Playback) view(parts ...viewPart) View {
	v := View{playback: p, parts: parts}
	for _, part := range parts {
		v.size += part.bytes.Len()
	}
	return v
}

// copy writes the range r of the view to w.
func (v View) copy(ctx context.Context, w io.Writer, r byterange.Range, scans bool) error {
	var at units.Bytes
	for _, part := range v.parts {
		within := span.Of(r.From-at, r.To-at).Clip(span.Of(0, part.bytes.Len()))
		at += part.bytes.Len()
		var err error
		switch {
		case within.Empty():
		case part.filler:
			_, err = io.Copy(w, io.NewSectionReader(freeBox(part.bytes.Len()), int64(within.From), int64(within.Len())))
		default:
			err = v.playback.copy(ctx, w, span.Of(part.bytes.From+within.From, part.bytes.From+within.To), scans)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// freeBox is an MP4 "free" box, which players skip. Its value is the size of the box.
type freeBox units.Bytes

func (b freeBox) ReadAt(p []byte, off int64) (int, error) {
	header := binary.BigEndian.AppendUint64([]byte("\x00\x00\x00\x01free"), uint64(b))
	clear(p)
	copy(p, header[min(off, int64(len(header))):])
	return len(p), nil
}

// Reader returns a sequential reader of the view, which blocks until data has arrived or ctx ends. The reader is not
// safe for concurrent use.
func (v View) Reader(ctx context.Context) io.Reader {
	return &viewReader{ctx: ctx, playback: v.playback, parts: slices.Clone(v.parts)}
}

type viewReader struct {
	ctx      context.Context
	playback *Playback
	parts    []viewPart
	done     units.Bytes // how much of parts[0] has been read
	meter    speedMeter
	returned time.Time
}

func (r *viewReader) Read(buf []byte) (n int, err error) {
	if len(r.parts) == 0 {
		return 0, io.EOF
	}
	part := r.parts[0]
	buf = buf[:min(units.Bytes(len(buf)), part.bytes.Len()-r.done)]
	if part.filler {
		n, err = freeBox(part.bytes.Len()).ReadAt(buf, int64(r.done))
	} else {
		n, err = r.readVideo(buf, part.bytes.From+r.done)
	}
	r.done += units.Bytes(n)
	if r.done == part.bytes.Len() {
		r.parts, r.done = r.parts[1:], 0
	}
	return n, err
}

func (r *viewReader) readVideo(buf []byte, at units.Bytes) (int, error) {
	p := r.playback
	if !r.returned.IsZero() {
		p.measureSpeed(&r.meter, at, time.Since(r.returned))
	}
	defer func() { r.returned = time.Now() }()
	if ready, _, _ := p.buffer.ready(at); ready == 0 {
		r.meter.reset()
		defer p.starve()()
	}
	p.mu.Lock()
	p.player.Active(time.Now())
	p.screen.read = at
	p.mu.Unlock()
	if at < p.video.RoundDown(p.start) { // the file's header lies before the start offset, so no schedule covers it
		end := p.video.RoundUp(at + units.Bytes(len(buf)))
		p.receiver.FetchNow(span.Of(video.PacketsIn(p.video.RoundDown(at)), video.PacketsIn(end)))
	}
	if err := p.buffer.await(r.ctx, span.Of(at, at+1)); err != nil {
		return 0, err
	}
	n, err := p.buffer.tryRead(buf, at)
	return n, err
}
