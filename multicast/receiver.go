package multicast

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
)

// ReceiverConfig configures a Receiver.
type ReceiverConfig struct {
	Network Network      // default: System
	Log     *slog.Logger // default: slog.Default
	// Poll saves CPU on Linux when many channels are joined. One goroutine then reads most of them, every few
	// milliseconds. So a handler that waits holds up the other channels too.
	Poll bool
}

// Receiver receives streams. Each channel has its own socket, so the system's limit on joins per socket does not apply,
// and a busy channel cannot fill another channel's buffer. Its methods may be called from any goroutine.
type Receiver struct {
	config            ReceiverConfig
	received, dropped atomic.Int64
	lost, gaps        atomic.Int64
	kinds             joinKinds
	poller            poller

	mu      sync.Mutex // guards members, and each member's socket and users
	members map[Channel]*member
}

// Handler receives consecutive packets of a file, starting at packet first. data is valid only during the call, and
// only its last packet can be short. A handler must not call a leave function of its own channel, which would deadlock.
type Handler func(first Index, data []byte)

// NewReceiver returns a receiver that has joined nothing.
func NewReceiver(config ReceiverConfig) *Receiver {
	config.Log = cmp.Or(config.Log, slog.Default())
	if config.Network == nil {
		config.Network = System(config.Log)
	}
	return &Receiver{config: config, members: make(map[Channel]*member)}
}

// Received returns the bytes received so far, including RTP headers and streams that have no listener.
func (r *Receiver) Received() int64 { return r.received.Load() }

// Dropped returns how many datagrams were lost to full socket buffers. Only Linux reports this.
func (r *Receiver) Dropped() int64 { return r.dropped.Load() }

// Lost returns how many packets are missing from the joined channels' streams, judging by gaps in the RTP sequence
// numbers. The count decreases when a late packet arrives.
func (r *Receiver) Lost() int64 { return r.lost.Load() }

// Gaps returns how many runs of consecutive packets have been missing.
func (r *Receiver) Gaps() int64 { return r.gaps.Load() }

// Join joins ch until leave is called. Streams on ch that have no listener are discarded.
func (r *Receiver) Join(ch Channel) (leave func(), err error) { return r.Listen(ch, 0, nil, nil) }

// Listen joins ch and passes the stream identified by ssrc to handle. If key is set, packets that fail SRTP
// authentication are dropped. handle is not called after leave has returned.
func (r *Receiver) Listen(ch Channel, ssrc uint32, key Key, handle Handler) (leave func(), err error) {
	return r.ListenWithParity(ch, ssrc, key, handle, nil)
}

// ListenWithParity is like Listen, and also passes the stream's parity packets to the parity handler.
func (r *Receiver) ListenWithParity(
	ch Channel, ssrc uint32, key Key, handle, parity Handler,
) (leave func(), err error) {
	if !ch.Group.Addr().Is4() || !ch.Group.Addr().IsMulticast() || !ch.Source.Is4() {
		return nil, fmt.Errorf("%v from %v is not an IPv4 multicast channel", ch.Group, ch.Source)
	}
	cipher, err := key.cipher()
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.members[ch]
	if m == nil {
		socket, kind, err := r.join(ch, r.kinds.get(ch.Source))
		if err != nil {
			return nil, fmt.Errorf("join %v on %v: %w", ch.Group, ch.Path.Addr, err)
		}
		m = &member{
			receiver: r,
			source:   ch.Source,
			// A channel that is joined for no one stream may carry many, and overflow its buffer between two polls.
			isPolled: r.config.Poll && len(r.members) >= maxUnpolled && handle != nil,
			streams:  make(map[uint32]*streamState),
			log:      r.config.Log.With("group", ch.Group),
		}
		r.members[ch] = m
		m.start(socket, kind)
	}
	m.users++
	stop := func() {}
	if handle != nil {
		stop = m.listen(ssrc, cipher, &handlers{data: handle, parity: parity})
	}
	return sync.OnceFunc(func() {
		stop()
		r.leave(ch, m)
	}), nil
}

// maxUnpolled is how many channels are read as their packets arrive. For so few, polling would add wake-ups.
const maxUnpolled = 2

// Rejoin leaves ch and joins it again, in case the network has lost the membership. If nothing has arrived since the
// previous join, it switches to the other JoinKind.
//
// Call Rejoin repeatedly while a stream is silent. It first acts when the channel has stayed silent for half a second
// after a call, and then at most every three seconds.
func (r *Receiver) Rejoin(ch Channel) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.members[ch]
	if m == nil || !m.shouldRejoin() {
		return
	}
	m.close()
	kind := m.kind
	if !m.heard {
		kind = kind.other()
	}
	if socket, kind, err := r.join(ch, kind); err != nil {
		m.log.Debug("cannot join again", "error", err)
	} else {
		m.start(socket, kind)
	}
}

func (r *Receiver) leave(ch Channel, m *member) {
	r.mu.Lock()
	m.users--
	last := m.users == 0
	if last {
		delete(r.members, ch)
	}
	r.mu.Unlock()
	if last {
		m.close()
	}
}
