package live

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video/splice"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Source is an encoder's connection.
type Source struct {
	ID      string
	Address string
	// Holds means that the event waits for its encoder however that leaves, and that this source stands by while
	// another is on air.
	Holds bool
	// Disconnect makes the reads of the connection fail. It must not block.
	Disconnect func()

	needsFreshID bool          // the id must not have been used before
	minLength    time.Duration // how much it must send before an event begins
}

// A stream may go on for maxLeadIn before its first frame, and for maxPadding between two frames.
const maxLeadIn, maxPadding units.Bytes = 4 << 20, 64 << 20

// publisher takes one source's stream to its event. Only that source's goroutine may call its methods.
type publisher struct {
	Source
	recorder *Recorder
	log      *slog.Logger
	piece    splice.Piece
	event    *Event      // nil until the stream has had a frame
	padding  units.Bytes // what has come since the last frame
}

func (s *Recorder) newPublisher(src Source) *publisher {
	log := s.config.Log.With("event", src.ID, "publisher", src.Address)
	return &publisher{Source: s.complete(src), recorder: s, log: log}
}

// Record records an MPEG-TS until it ends, at no more than MaxRate. The caller must have checked the publish token.
// Record returns the event, if the stream has come as far as that, and logs why a publisher has left it.
func (s *Recorder) Record(ctx context.Context, src Source, body io.Reader) (*Event, error) {
	p := s.newPublisher(src)
	err := p.copyFrom(ctx, body)
	e := p.event
	switch {
	case e == nil && err == nil:
		return nil, errNoFrames
	case e == nil:
		return nil, err
	case err == nil && !p.Holds:
		e.end(func() bool { return slices.Equal(e.publishers, []*publisher{p}) })
	default:
		p.logDeparture(err)
	}
	p.detach()
	return e, err
}

var errNoFrames = wire.Errorf(http.StatusUnsupportedMediaType, "the stream has too little picture or sound, or none")

// copyFrom returns nil if body ends cleanly.
func (p *publisher) copyFrom(ctx context.Context, body io.Reader) error {
	silence := time.AfterFunc(ReconnectTimeout, p.Disconnect)
	defer silence.Stop()
	buffer := make([]byte, 256*tsPacket)
	limit := newRateLimiter()
	for buffered := 0; ; {
		n, err := body.Read(buffer[buffered:])
		buffered += n
		whole := buffered - buffered%tsPacket
		if errors.Is(err, io.EOF) && !p.Holds && p.isAlone() {
			whole = buffered // the event ends here, so no later packet is put out of step
		}
		if whole > 0 {
			if err := p.write(buffer[:whole]); err != nil {
				return err
			} else if p.padding == 0 {
				silence.Reset(ReconnectTimeout)
			}
			buffered = copy(buffer, buffer[whole:buffered])
			wait.For(ctx, limit.ReserveN(time.Now(), whole).Delay())
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("the stream did not end cleanly: %w", err)
		}
	}
}

// isAlone reports whether no other publisher would go on with the event.
func (p *publisher) isAlone() bool {
	if p.event == nil {
		return true
	}
	p.event.mu.Lock()
	defer p.event.mu.Unlock()
	return len(p.event.publishers) == 1 && p.event.channel == nil
}

// newRateLimiter returns a token bucket, counted in bytes, that allows MaxRate with a burst of one second.
func newRateLimiter() *rate.Limiter {
	perSecond := MaxRate.In(time.Second)
	return rate.NewLimiter(rate.Limit(perSecond), int(perSecond))
}

// write takes the stream's next bytes. It begins or joins an event once they have a frame.
func (p *publisher) write(data []byte) (err error) {
	before, hadFrame := p.piece.Length(), p.piece.HasFrame()
	p.piece.Add(data)
	hasAdvanced := p.piece.Length() > before || p.piece.HasFrame() && !hadFrame
	if p.padding += units.Bytes(len(data)); hasAdvanced {
		p.padding = 0
	}
	switch {
	case p.padding > maxPadding || p.padding > maxLeadIn && p.event == nil:
		return errNoFrames
	case p.event == nil && (!p.piece.HasFrame() || p.piece.Length() < p.minLength):
		return nil
	case p.event == nil:
		e, err := p.recorder.attach(p)
		if err != nil {
			return err
		}
		p.event = e
	}

	e := p.event
	err = e.append(p, hasAdvanced)
	isFull := wire.StatusOf(err) == http.StatusRequestEntityTooLarge
	if isFull {
		e.end(func() bool { return true })
	}
	if e.isChannel() && (isFull || errors.Is(err, errEnded)) { // it goes on as a new event, with offsets from zero
		p.detach()
		return nil
	}
	return err
}

// detach takes the publisher out of its event, so that another can continue that.
func (p *publisher) detach() {
	if e := p.event; e != nil {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.drop(p)
		p.event = nil
	}
}

// logDeparture logs why the publisher has stopped. err is nil if it has closed its connection.
func (p *publisher) logDeparture(err error) {
	switch status := wire.StatusOf(err); {
	case errors.Is(err, net.ErrClosed) && p.recorder.running.Err() != nil:
	case err == nil:
		p.log.Info("an event's publisher has left, and may come back", "within", ReconnectTimeout)
	case status == http.StatusInsufficientStorage:
		p.log.Error("an event cannot be recorded: make room on the disk of --record, and publish again",
			"cause", err, "within", ReconnectTimeout)
	case status == 0:
		p.log.Warn("an event's publisher has dropped out, and may come back", "cause", err, "within", ReconnectTimeout)
	default:
		p.log.Warn("an event's publisher has been stopped", "cause", err)
	}
}
