package multicast

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

// ErrNotReady is the error that Run.Data returns when the requested bytes are not all available yet. The run sends the
// whole packets that it did read, and retries the rest.
var ErrNotReady = errors.New("the data is not there yet")

// StreamConfig describes a stream.
type StreamConfig struct {
	Group netip.AddrPort
	// Run is the stream's main run: the stream ends when this run does. If Run.Data is nil, the stream lasts until
	// Stop, and sends only the runs that are passed to Add.
	Run
	// MPEGTS declares that each payload consists of whole MPEG-TS packets, which selects RTP payload type 33.
	MPEGTS bool
	// Encrypt sends the stream as SRTP, with a new random key.
	Encrypt bool
	// Linger is how long the stream stays open after its main run, so that more runs can be added. Default: zero.
	Linger time.Duration
}

// Run is a range of a file, with the time and the rate at which to send it.
type Run struct {
	// Data is the file. It is read on a goroutine that serves many streams, so ReadAt should return ErrNotReady instead
	// of blocking. The offsets that a run reads never decrease.
	Data io.ReaderAt
	// From is the first packet to send, and End is the byte offset at which to stop.
	From          Index
	End           int64
	Start         time.Time
	BitsPerSecond int64
	// Bytes before the offset FastEnd are sent at FastBitsPerSecond instead of BitsPerSecond. Default: there are none.
	FastEnd           int64
	FastBitsPerSecond int64
	// MaxLag is how far the run may fall behind before it skips ahead. Default: one second.
	MaxLag time.Duration
	// Parity declares that Data holds parity for the file, not the file itself. A receiver delivers parity packets only
	// through ListenWithParity.
	Parity bool
}

// Stream is an RTP stream that sends a file to one multicast group.
type Stream struct {
	lane    *lane
	group   netip.AddrPort
	linger  time.Duration
	sockets atomic.Pointer[[]*pathSocket]
	done    chan struct{}
	err     error // set before done is closed

	// Only the lane's goroutine modifies packer and opened.
	packer *packer
	opened time.Time // when the stream sent its first burst

	// lane.mu guards the fields below.
	runs     map[*run]bool
	spacing  spacing
	finished bool
}

// SSRC returns the random RTP synchronization source that identifies the stream's packets.
func (s *Stream) SSRC() uint32 { return s.packer.ssrc }

// Key returns the SRTP key that a receiver needs, or nil if the stream is not encrypted.
func (s *Stream) Key() Key { return s.packer.key }

// SetPaths replaces the paths through which the stream is sent. With no paths, the stream advances on schedule but
// sends nothing.
func (s *Stream) SetPaths(paths []Path) error {
	sockets, err := s.lane.socketsFor(paths)
	s.sockets.Store(&sockets)
	return err
}

// Add schedules another run, concurrently with the stream's other runs. If reading r.Data fails, the rest of that run
// is dropped and the stream continues.
func (s *Stream) Add(r Run) error { return s.add(r, false) }

func (s *Stream) add(config Run, main bool) error {
	if config.BitsPerSecond <= 0 || config.FastEnd > 0 && config.FastBitsPerSecond <= 0 || config.Data == nil {
		return errors.New("a run needs data and a rate")
	}
	r := &run{Run: config, stream: s, main: main, next: int64(config.From) * PayloadSize}
	maxBytes := int64(s.lane.sender.config.Burst) * PayloadSize
	r.burst = max(PayloadSize, min(bytesIn(maxBurstTime, config.BitsPerSecond), maxBytes))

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

// Stop ends the stream. A burst that is already in progress may still read Data and be sent after Stop returns.
func (s *Stream) Stop() {
	s.lane.mu.Lock()
	defer s.lane.mu.Unlock()
	s.finish(nil)
}

// finish ends the stream with err, unless it has already ended. The caller must hold lane.mu.
func (s *Stream) finish(err error) {
	if !s.finished {
		s.finished, s.err = true, err
		for r := range s.runs {
			s.lane.pacer.cancel(r)
		}
		s.lane.removeStream(s)
		close(s.done)
	}
}

// Wait blocks until the stream ends or is stopped. It returns an error if the main run's data could not be read.
func (s *Stream) Wait() error {
	<-s.done
	return s.err
}
