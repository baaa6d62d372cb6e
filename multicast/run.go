package multicast

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	// A burst must fit in one UDP datagram to be segmented by the kernel.
	maxBurstPackets = 65507 / (packetSize + srtpOverhead)
	maxBurstTime    = 100 * time.Millisecond
	defaultMaxLag   = time.Second
	// dataPoll is the delay before a run retries a read that returned ErrNotReady.
	dataPoll = 10 * time.Millisecond
	// A stream starts while its first receiver is fetching the start of the file over TCP, which keeps the network's
	// queues nearly full. So for the first openingTime, bursts are limited to openingBurst packets, which fit in the
	// remaining space.
	openingTime  = time.Second
	openingBurst = 4
	// A run that is more than farBehind late, for example after its host was paused, may send at catchUp times its
	// rate. Otherwise every receiver would soon fetch its own copy.
	farBehind = 150 * time.Millisecond
	catchUp   = 6
)

// run is a Run with its scheduling state.
type run struct {
	Run
	stream *Stream
	main   bool  // the stream ends when this run does
	burst  int64 // the maximum bytes in one burst

	// Only the lane's goroutine accesses next and starved.
	next    int64 // the offset of the next packet
	starved bool  // the last read returned fewer bytes than requested

	// lane.mu guards the fields below.
	due     time.Time
	rank    time.Duration // due as an offset from pacer.began, which is faster to compare
	slot    int           // the index in the pacer's heap, or -1
	counted int64         // the rate that the run adds to the spacings; zero until it is about to start
}

func timeOf(bytes, bitsPerSecond int64) time.Duration {
	return time.Duration(float64(bytes) * 8 / float64(bitsPerSecond) * float64(time.Second))
}

// bytesIn returns the bytes sent in d at the given rate, rounded down to whole packets.
func bytesIn(d time.Duration, bitsPerSecond int64) int64 {
	return int64(d.Seconds()*float64(bitsPerSecond)/8) / PayloadSize * PayloadSize
}

// rate returns the bit rate at which the next packet is to be sent.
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

// nextDue returns when the next packet is due. It is computed from Start and not accumulated, so it cannot drift.
func (r *run) nextDue() time.Time {
	from := int64(r.From) * PayloadSize
	fast := max(0, min(r.next, r.FastEnd)-from)
	due := r.Start.Add(timeOf(r.next-from-fast, r.BitsPerSecond))
	if fast > 0 {
		due = due.Add(timeOf(fast, r.FastBitsPerSecond))
	}
	return due
}

// nextSendTime returns when the run should send again, after a burst at now.
func (r *run) nextSendTime(now time.Time) time.Time {
	if r.starved {
		now = now.Add(dataPoll)
	}
	return later(r.nextDue(), now)
}

// nextBurst returns the maximum number of bytes that the run may send in a burst at now.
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

// allowedRate returns the rate that the run contributes to the spacings, which is higher while it is catching up.
func (r *run) allowedRate(now time.Time) int64 {
	if !r.starved && now.Sub(r.nextDue()) > farBehind {
		return catchUp * r.rate()
	}
	return r.rate()
}

// scratch holds the buffers in which a lane builds each burst. The lane's streams share them.
type scratch struct {
	data    [maxBurstPackets * PayloadSize]byte
	packets [maxBurstPackets * (packetSize + srtpOverhead)]byte
}

// send sends the next burst and returns the number of file bytes in it. It returns io.EOF with the last burst.
func (r *run) send(now time.Time, buf *scratch) (int, error) {
	if lag, maxLag := now.Sub(r.nextDue()), cmp.Or(r.MaxLag, defaultMaxLag); lag > maxLag {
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

// noEOF turns the result of a short read into io.ErrUnexpectedEOF, so that a truncated file is not mistaken for the end
// of the run.
func noEOF(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
