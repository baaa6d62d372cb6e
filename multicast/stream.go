package multicast

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

// ErrNotReady is how a run's data says that it has no more yet. The run sends what it got and tries again.
var ErrNotReady = errors.New("the data is not there yet")

// StreamConfig describes a stream.
type StreamConfig struct {
	Group netip.AddrPort
	// Run is what the stream sends, and it ends with that. With no data in the run it lasts until it is stopped, and
	// sends only what is added.
	Run
	// MPEGTS says that each payload is whole transport stream packets, which selects their RTP payload type.
	MPEGTS bool
	// Encrypt makes the stream SRTP, under a key of its own.
	Encrypt bool
	// Linger is how long the stream lasts after its run, so that more can be added. Default: it does not.
	Linger time.Duration
}

// Run is a part of a file, and when to send it.
type Run struct {
	// Data is the file. It is read on a goroutine that serves many streams, so rather than wait it should return
	// ErrNotReady. A run's reads never go backwards.
	Data io.ReaderAt
	// From is the first packet to send, and End is the offset at which to stop.
	From          Index
	End           int64
	Start         time.Time
	BitsPerSecond int64
	// What lies before the offset FastEnd goes at FastBitsPerSecond instead. Default: nothing does.
	FastEnd           int64
	FastBitsPerSecond int64
	// Parity says that Data is not the file but a second one, of its parity, which only ListenWithParity passes on.
	Parity bool
}

// Stream is a file on its way to a group.
type Stream struct {
	lane    *lane
	group   netip.AddrPort
	linger  time.Duration
	sockets atomic.Pointer[[]*pathSocket]
	done    chan struct{}
	err     error // set before done is closed

	// Only the lane's goroutine changes these.
	packer *packer
	opened time.Time // when it first sent

	// Guarded by lane.mu.
	runs     map[*run]bool
	spacing  spacing
	finished bool
}

// SSRC returns the random number that marks the stream's packets.
func (s *Stream) SSRC() uint32 { return s.packer.ssrc }

// Key returns what a receiver needs to decrypt the stream, or nil if it is in the clear.
func (s *Stream) Key() Key { return s.packer.key }

// SetPaths says where to send the stream from now on. With no path it keeps time and sends nothing.
func (s *Stream) SetPaths(paths []Path) error {
	sockets, err := s.lane.socketsFor(paths)
	s.sockets.Store(&sockets)
	return err
}

// Add sends one more run, beside any others. If its data fails, the rest of it is left out.
func (s *Stream) Add(r Run) error { return s.add(r, false) }

func (s *Stream) add(config Run, main bool) error {
	if config.BitsPerSecond <= 0 || config.FastEnd > 0 && config.FastBitsPerSecond <= 0 || config.Data == nil {
		return errors.New("a run needs data and a rate")
	}
	r := &run{Run: config, stream: s, main: main, next: int64(config.From) * PayloadSize}
	longest := int64(s.lane.sender.config.Burst) * PayloadSize
	r.burst = max(PayloadSize, min(bytesIn(maxBurstTime, config.BitsPerSecond), longest))

	s.lane.mu.Lock()
	defer s.lane.mu.Unlock()
	if s.finished {
		return net.ErrClosed
	}
	s.runs[r] = true
	s.lane.pacer.add(r, time.Now())
	if r.slot == 0 {
		s.lane.setAlarm()
	}
	return nil
}

// Stop ends the stream. A burst that is already under way may still read the data and leave.
func (s *Stream) Stop() {
	s.lane.mu.Lock()
	defer s.lane.mu.Unlock()
	s.finish(nil)
}

// finish is called with lane.mu held.
func (s *Stream) finish(err error) {
	if !s.finished {
		s.finished, s.err = true, err
		for r := range s.runs {
			s.lane.pacer.cancel(r)
		}
		s.lane.forget(s)
		close(s.done)
	}
}

// Wait returns when the stream has ended or been stopped, with an error if its data could not be read.
func (s *Stream) Wait() error {
	<-s.done
	return s.err
}
