package multicast

import (
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"
)

// member is one channel membership. It reads the channel's socket and demultiplexes the packets by SSRC.
type member struct {
	receiver *Receiver
	source   netip.Addr
	isPolled bool
	log      *slog.Logger
	reading  sync.WaitGroup

	// receiver.mu guards socket and users.
	socket ReceiveSocket
	users  int

	// mu guards streams and rejoinAt. It is held while handlers run.
	mu       sync.Mutex
	streams  map[uint32]*streamState
	rejoinAt time.Time // the earliest time to rejoin; reset to zero when a packet arrives

	// While the reading goroutine runs, only it accesses the fields below.
	kind        JoinKind
	heard       bool // a packet has arrived since the last join
	packet      rtp.Packet
	lastDropLog time.Time
	unwanted    map[uint32]*streamState // the streams that have no listener
}

// handlers holds the callbacks of one listener. parity may be nil.
type handlers struct{ data, parity Handler }

// streamState is the receive state of a stream that has at least one listener.
type streamState struct {
	ssrc     uint32
	handlers []*handlers
	cipher   *srtp.Context // nil if the stream is not encrypted
	heard    bool
	expected uint16 // the next sequence number; valid once heard is set
	missing  int    // the number of earlier packets that have not arrived
}

// recordSequence records a packet's sequence number, and returns the change in the count of lost packets.
func (l *streamState) recordSequence(sequence uint16) int {
	// A jump beyond these limits counts as a restart of the sequence, not as loss (RFC 3550, appendix A.1).
	const maxDropout, maxMisorder = 3000, 100
	step := int(int16(sequence - l.expected))
	switch {
	case !l.heard || step > maxDropout || step < -maxMisorder:
		l.heard = true
		step = 0
	case step < 0:
		late := min(1, l.missing)
		l.missing -= late
		return -late
	}
	l.expected = sequence + 1
	l.missing += step
	return step
}

func (m *member) start(socket ReceiveSocket, kind JoinKind) {
	if m.isPolled {
		socket = m.receiver.poller.adopt(socket)
	}
	m.kind = kind
	m.heard = false
	m.socket = socket
	m.reading.Go(func() {
		if err := socket.Receive(m.deliver); err != nil {
			m.log.Warn("cannot receive multicast", "error", err)
		}
	})
}

func (m *member) close() {
	if m.socket == nil {
		return
	}
	if err := m.socket.Close(); err != nil {
		m.log.Warn("cannot leave the group", "error", err)
	}
	m.socket = nil
	m.reading.Wait()
}

// shouldRejoin reports whether the channel has been silent long enough to rejoin. The first call only starts the wait:
// this process may have been suspended, with packets still queued in its socket.
func (m *member) shouldRejoin() bool {
	const confirmDelay, retryInterval = 500 * time.Millisecond, 3 * time.Second
	m.mu.Lock()
	defer m.mu.Unlock()
	switch now := time.Now(); {
	case m.rejoinAt.IsZero():
		m.rejoinAt = now.Add(confirmDelay)
	case now.After(m.rejoinAt):
		m.rejoinAt = now.Add(retryInterval)
		return true
	}
	return false
}

func (m *member) listen(ssrc uint32, cipher *srtp.Context, handle *handlers) (stop func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.streams[ssrc] == nil {
		m.streams[ssrc] = &streamState{ssrc: ssrc, cipher: cipher}
	}
	s := m.streams[ssrc]
	s.handlers = append(s.handlers, handle)
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		s.handlers = slices.DeleteFunc(s.handlers, func(h *handlers) bool { return h == handle })
		if len(s.handlers) == 0 {
			delete(m.streams, ssrc)
		}
	}
}

// coalescer collects consecutive packets of one stream, so that a handler is called once per burst and not once per
// packet.
type coalescer struct {
	stream *streamState
	format format
	first  Index
	size   int
	data   [maxBurstPackets * PayloadSize]byte
}

var coalescers = sync.Pool{New: func() any { return new(coalescer) }}

func (g *coalescer) add(stream *streamState, f format, index Index, payload []byte) {
	if stream != g.stream || f != g.format || g.size == len(g.data) ||
		int64(index)*PayloadSize != int64(g.first)*PayloadSize+int64(g.size) {
		g.flush()
		g.stream, g.format, g.first = stream, f, index
	}
	g.size += copy(g.data[g.size:], payload)
}

func (g *coalescer) flush() {
	if g.size > 0 {
		for _, h := range g.stream.handlers {
			if g.format == dataFormat {
				h.data(g.first, g.data[:g.size])
			} else if h.parity != nil {
				h.parity(g.first, g.data[:g.size])
			}
		}
	}
	g.stream, g.size = nil, 0
}

// lossCount sums the results of recordSequence.
type lossCount struct{ packets, gaps int64 }

func (c *lossCount) add(lost int) {
	c.packets += int64(lost)
	if lost > 0 {
		c.gaps++
	}
}

func (m *member) deliver(batch Batch) {
	m.countDrops(batch.Dropped)
	if len(batch.Datagrams) == 0 {
		return // every datagram came from another source
	}
	if !m.heard {
		m.heard = true
		m.receiver.kinds.set(m.source, m.kind)
	}
	g := coalescers.Get().(*coalescer)
	defer coalescers.Put(g)
	m.mu.Lock()
	defer m.mu.Unlock()

	m.rejoinAt = time.Time{}
	received := 0
	var losses lossCount
	var stream *streamState // of the last datagram, which is usually that of the next
	for _, datagram := range batch.Datagrams {
		received += len(datagram)
		index, f, ours := unpack(&m.packet, datagram)
		payload := m.packet.Payload
		if !ours {
			continue
		}
		if stream == nil || stream.ssrc != m.packet.SSRC {
			stream = m.streams[m.packet.SSRC]
		}
		if stream == nil {
			losses.add(m.unwantedStream(m.packet.SSRC).recordSequence(m.packet.SequenceNumber))
			continue
		}
		if !stream.heard {
			delete(m.unwanted, m.packet.SSRC)
		}
		if stream.cipher != nil {
			decrypted, err := stream.cipher.DecryptRTP(datagram, datagram, &m.packet.Header)
			if err != nil || len(decrypted) < headerSize {
				continue
			}
			payload = decrypted[headerSize:]
		}
		if len(payload) > 0 && len(payload) <= PayloadSize {
			losses.add(stream.recordSequence(m.packet.SequenceNumber))
			g.add(stream, f, index, payload)
		}
	}
	m.receiver.received.Add(int64(received))
	m.receiver.lost.Add(losses.packets)
	m.receiver.gaps.Add(losses.gaps)
	g.flush()
}

// unwantedStream returns the state of a stream that has no listener. Its losses count too, since they show that the
// channel brings more than the link carries.
func (m *member) unwantedStream(ssrc uint32) *streamState {
	const maxUnwanted = 1024
	if m.unwanted[ssrc] == nil {
		if m.unwanted == nil || len(m.unwanted) == maxUnwanted {
			m.unwanted = make(map[uint32]*streamState)
		}
		m.unwanted[ssrc] = new(streamState)
	}
	return m.unwanted[ssrc]
}

func (m *member) countDrops(n int) {
	if n == 0 {
		return
	}
	total := m.receiver.dropped.Add(int64(n))
	if time.Since(m.lastDropLog) > 10*time.Second {
		m.lastDropLog = time.Now()
		m.log.Warn(
			"the receive buffer overflowed: this host is too busy, or net.core.rmem_max too small",
			"dropped_so_far",
			total,
		)
	}
}
