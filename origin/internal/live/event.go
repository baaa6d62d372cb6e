package live

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/splice"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/origin/internal/media"
)

// tsPacket is the size of an MPEG-TS packet. A publisher's body is recorded in whole packets, so that the file stays
// aligned if the publisher reconnects.
const tsPacket = ts.PacketSize

// Event is a live event: a recording that grows. It is safe for concurrent use.
type Event struct {
	id      string
	meta    metadata
	channel *channel // nil unless the event is a channel
	file    *recording
	edge    *video.Edge
	grown   chan struct{}
	// These are closed when the event has ended and its file has its final name, and when the event has given up its
	// id: to that recording, or to a later event.
	filed, released chan struct{}
	releaseID       func()

	writeMu  sync.Mutex // guards the two fields below; lock it before mu
	out      medium     // nil once the event has ended
	timeline splice.Timeline

	mu         sync.Mutex // guards the fields below; never held during I/O
	follower   *media.Follower
	size       units.Bytes
	aired      units.Bytes
	kept       units.Bytes // a channel has forgotten the bytes before this
	ended      bool
	expires    time.Time    // zero until the event has become a stored video
	publishers []*publisher // in the order in which they came
	onAir      *publisher   // nil while the event has no publisher
	// lastActive is when a frame was last recorded or a publisher went on air, and activeSince when that last happened
	// after a silence.
	lastActive, activeSince time.Time
	problem                 string
}

// medium is what an event is recorded on: one file, or the files of a channel.
type medium interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Sync() error
}

// newEvent begins an event, which is a channel if it keeps only some time.
func newEvent(s *store, id string, keeps time.Duration) (e *Event, err error) {
	meta := metadata{ID: id, Version: video.VersionOf(0, []byte(rand.Text()))}
	if keeps > 0 {
		meta.From = new(media.Place)
	}
	if err = s.begin(meta); err == nil {
		e, err = resumeEvent(s, meta, keeps)
	}
	if err != nil {
		s.discard(meta)
	}
	return e, err
}

// resumeEvent opens an event, and reads what it has recorded so far.
func resumeEvent(s *store, meta metadata, keeps time.Duration) (_ *Event, err error) {
	from := *cmp.Or(meta.From, new(media.Place))
	e := &Event{
		id:       meta.ID,
		meta:     meta,
		file:     new(recording),
		edge:     video.NewEdge(),
		grown:    make(chan struct{}, 1),
		filed:    make(chan struct{}),
		released: make(chan struct{}),
		follower: media.NewFollower(from),
		kept:     from.Offset,
		ended:    meta.hasEnded(),
	}
	e.releaseID = sync.OnceFunc(func() { close(e.released) })
	if meta.From != nil {
		err = e.openChannel(s, keeps)
	} else {
		err = e.openFile(s)
	}
	if err == nil {
		err = e.fetch(io.MultiWriter(e.follower, &e.timeline), span.Of(from.Offset, e.size))
	}
	if err == nil && e.size > 0 {
		err = e.skipTo(video.Block(e.size / video.LiveBlockSize))
	}
	if err != nil {
		e.close()
		return nil, err
	}
	e.lastActive, e.activeSince = time.Now(), time.Now()
	return e, nil
}

func (e *Event) openFile(s *store) error {
	in, err := s.root.Open(e.meta.recording())
	if err != nil {
		return err
	}
	if e.file.file, e.size = in, e.meta.Ended.Size; e.ended {
		return nil
	}
	out, err := s.root.OpenFile(e.meta.recording(), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	size, err := out.Seek(0, io.SeekEnd)
	e.out, e.size = out, units.Bytes(size-size%tsPacket)
	return err
}

func (e *Event) close() {
	e.writeMu.Lock()
	defer e.writeMu.Unlock()
	if e.out != nil {
		e.out.Close()
		e.out = nil
	}
	e.edge.Fail(wire.Errorf(http.StatusServiceUnavailable, "the origin is stopping"))
	e.file.close()
}

func (e *Event) isChannel() bool { return e.channel != nil }

func (e *Event) hasEnded() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.ended
}

// hasID reports whether the event's id still refers to it.
func (e *Event) hasID() bool {
	select {
	case <-e.released:
		return false
	default:
		return true
	}
}

// append records what the publisher by has sent, or has it stand by. hasAdvanced says that it has sent a new frame. On
// failure append returns the HTTP error for that publisher.
func (e *Event) append(by *publisher, hasAdvanced bool) error {
	e.writeMu.Lock()
	defer e.writeMu.Unlock()
	e.mu.Lock()
	size, length := e.size, e.follower.Length()
	isOnAir, err := e.claimAir(by, hasAdvanced)
	e.mu.Unlock()
	if e.out == nil {
		err = errEnded
	}
	if !isOnAir || err != nil {
		by.piece.StandBy()
		return err
	}
	if err := e.checkLimits(size, length); err != nil {
		by.piece.StandBy()
		return err
	}
	data := by.piece.Take(&e.timeline)
	if _, err := e.out.WriteAt(data, int64(size)); err != nil {
		e.setProblem(err)
		return cannotRecord(err)
	}
	_, _ = e.timeline.Write(data) // neither Write ever fails

	e.mu.Lock()
	defer e.mu.Unlock()
	e.size += units.Bytes(len(data))
	if _, _ = e.follower.Write(data); hasAdvanced {
		e.noteActivity()
	}
	e.wake()
	return nil
}

// checkLimits returns an error if an event of that size and length may not grow.
func (e *Event) checkLimits(size units.Bytes, length time.Duration) error {
	const maxAppend = 128 << 20 // more than a piece ever holds
	maxLength := MaxLength
	if e.isChannel() {
		maxLength = media.MaxLength - time.Hour
	}
	if length <= maxLength && size < video.LiveSize-maxAppend {
		return nil
	}
	return wire.Errorf(http.StatusRequestEntityTooLarge,
		"an event may last %v and have %v: publish again to begin another", MaxLength, video.LiveSize)
}

func (e *Event) wake() {
	wait.Notify(e.grown)
}

// end ends the event at its current size, if isDue reports true. isDue is called with mu held.
func (e *Event) end(isDue func() bool) {
	e.writeMu.Lock()
	defer e.writeMu.Unlock()
	e.mu.Lock()
	ends, size := e.out != nil && isDue(), e.size
	e.ended = e.ended || ends
	e.mu.Unlock()
	if !ends {
		return
	}
	if file, isOneFile := e.out.(*os.File); isOneFile {
		// Truncate, because a failed write may have left partial data after size.
		if err := errors.Join(file.Truncate(int64(size)), file.Sync(), file.Close()); err != nil {
			e.setProblem(err)
		}
	}
	e.out = nil
	e.wake()
}

func (e *Event) setProblem(err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.problem = fmt.Sprint("cannot record: ", cmp.Or(errors.Unwrap(err), err))
}

func (e *Event) status() wire.Event {
	e.mu.Lock()
	defer e.mu.Unlock()
	format := e.follower.Format()
	s := wire.Event{
		ID: e.id, Seconds: e.follower.Length().Seconds(), Recorded: e.size - e.kept, Problem: e.problem,
		Picture: string(format.Picture), Width: format.Width, Height: format.Height, Sound: string(format.Sound),
		KeyInterval: wire.SecondsOf(format.KeyInterval.Round(time.Millisecond)), Warnings: format.Warnings(),
	}
	if e.isChannel() {
		s.Keeps = wire.SecondsOf(e.channel.keeps)
	}
	if e.onAir != nil {
		s.Publisher, s.Frozen = e.onAir.Address, time.Since(e.lastActive) > takeoverAfter
		_, s.Rate = e.follower.Rates()
	}
	for _, p := range e.publishers {
		if p != e.onAir {
			s.Standbys = append(s.Standbys, p.Address)
		}
	}
	return s
}

// minRate is the lower bound of an event's rate. It keeps time calculations valid until the real rate is known.
const minRate units.Rate = 64_000

func awaitedManifest(id string, v video.Version) video.Manifest {
	return video.Manifest{
		ID:        id,
		Version:   v,
		Size:      video.LiveSize,
		Seconds:   0.001,
		Rate:      minRate,
		BlockSize: video.LiveBlockSize,
		MediaType: video.MPEGTS,
		Live:      true,
		Absent:    true,
	}
}

// Manifest describes the event's current state. Once the event has given up its id, it is listed as absent under
// ID@VERSION.
func (e *Event) Manifest() video.Manifest {
	m := awaitedManifest(e.id, e.meta.Version)
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, playable := e.follower.Segments(); playable && e.aired > e.kept {
		needed, _ := e.follower.Rates()
		m.Rate = max(minRate, min(needed, MaxRate))
		m.Head = min(e.aired, video.PacketsIn(m.Rate.In(video.InHand)).Offset())
		m.Seconds = max(m.Seconds, e.follower.Length().Round(time.Millisecond).Seconds())
		m.Recorded = e.aired
		m.FromOffset, m.FromSeconds = e.follower.From().Offset, e.follower.From().Seconds
		m.Absent = false
	}
	if m.Channel = e.isChannel(); !e.hasID() {
		m.ID += "@" + string(m.Version)
		m.Absent = true
	}
	return m
}
