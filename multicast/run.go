package multicast

import (
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	// A burst must fit in one UDP datagram to be segmented by the kernel.
	maxBurstPackets = 65507 / (packetSize + sealSize)
	maxBurstTime    = 100 * time.Millisecond
	// maxLag is how far behind its time a run may fall before it skips ahead. Receivers have by then got the data
	// some other way.
	maxLag = time.Second
	// dataPoll is how soon a run looks again for data that was not ready.
	dataPoll = 10 * time.Millisecond
	// A stream begins while its first receiver fetches the start of the file, by TCP that keeps the queues nearly full.
	// So for openingTime its bursts are of openingBurst packets, which fit what is left.
	openingTime  = time.Second
	openingBurst = 4
	// A run that is farBehind, as after its host has stood still, may go catchUp times as fast. Else every receiver
	// would soon fetch its own copy.
	farBehind = 150 * time.Millisecond
	catchUp   = 3
)

// run is a Run in the pacer.
type run struct {
	Run
	stream *Stream
	main   bool  // the stream ends with it
	burst  int64 // the most to read at a time

	// Only the lane's goroutine touches these.
	next    int64 // the offset of the next packet
	starved bool  // the last read found less than a burst ready

	// Guarded by lane.mu.
	due     time.Time
	rank    time.Duration // due, in a form that is quick to compare
	slot    int           // the place in the pacer's heap, or -1
	counted int64         // its rate in the spacings; zero until it is about to begin
}

func timeOf(bytes, bitsPerSecond int64) time.Duration {
	return time.Duration(float64(bytes) * 8 / float64(bitsPerSecond) * float64(time.Second))
}

// bytesIn returns how much a rate sends in d, in whole packets.
func bytesIn(d time.Duration, bitsPerSecond int64) int64 {
	return int64(d.Seconds()*float64(bitsPerSecond)/8) / PayloadSize * PayloadSize
}

// rate returns that of the next packet.
func (r *run) rate() int64 {
	if r.next < r.FastEnd {
		return r.FastBitsPerSecond
	}
	return r.BitsPerSecond
}

func (r *run) format() format {
	if r.Parity {
		return parityFormat
	}
	return dataFormat
}

// nextDue is reckoned from the start and never accumulated, so it cannot drift.
func (r *run) nextDue() time.Time {
	from := int64(r.From) * PayloadSize
	fast := max(0, min(r.next, r.FastEnd)-from)
	due := r.Start.Add(timeOf(r.next-from-fast, r.BitsPerSecond))
	if fast > 0 {
		due = due.Add(timeOf(fast, r.FastBitsPerSecond))
	}
	return due
}

// nextTurn returns when the run is to send again, after a burst at some time.
func (r *run) nextTurn(now time.Time) time.Time {
	if r.starved {
		now = now.Add(dataPoll)
	}
	return later(r.nextDue(), now)
}

// nextBurst returns the most that the run may send now.
func (r *run) nextBurst(now time.Time) int64 {
	s := r.stream
	if s.opened.IsZero() {
		s.opened = now
	}
	if now.Sub(s.opened) < openingTime {
		return min(r.burst, openingBurst*PayloadSize)
	}
	return r.burst
}

// allowedRate returns the rate at which the run counts in the spacings.
func (r *run) allowedRate(now time.Time) int64 {
	if !r.starved && now.Sub(r.nextDue()) > farBehind {
		return catchUp * r.rate()
	}
	return r.rate()
}

// scratch is the memory that the streams of a lane share for making a burst.
type scratch struct {
	data    [maxBurstPackets * PayloadSize]byte
	packets [maxBurstPackets * (packetSize + sealSize)]byte
}

// send sends the next burst, and returns how much of the file that was. The error is io.EOF with the last.
func (r *run) send(now time.Time, buf *scratch) (int, error) {
	if lag := now.Sub(r.nextDue()); lag > maxLag {
		r.next += bytesIn(lag-maxLag, r.rate())
	}
	if r.next >= r.End {
		return 0, io.EOF
	}
	data := buf.data[:min(r.nextBurst(now), r.End-r.next)]
	n, err := r.Data.ReadAt(data, r.next)
	r.starved = n < len(data)
	if r.starved {
		if !errors.Is(err, ErrNotReady) {
			return 0, fmt.Errorf("read at byte %d of %d: %w", r.next+int64(n), r.End, noEOF(err))
		}
		data = data[:n/PayloadSize*PayloadSize]
	}

	s := r.stream
	gap := timeOf(PayloadSize, r.rate())
	burst, err := s.packer.pack(buf.packets[:], data, r.format(), Index(r.next/PayloadSize), r.nextDue(), gap)
	if err != nil {
		return 0, err
	}
	for _, socket := range *s.sockets.Load() {
		socket.send(s.group, burst, s.packer.size())
	}
	r.next += int64(len(data))
	if r.next >= r.End {
		return len(data), io.EOF
	}
	return len(data), nil
}

// noEOF keeps a file that is shorter than promised from looking like the end of the run.
func noEOF(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
