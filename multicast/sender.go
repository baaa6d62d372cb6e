package multicast

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
)

// DefaultTTL lets a stream cross the routers of an intranet. The system's default of 1 would die at the first.
const DefaultTTL = 32

// DefaultBurst is 22 kB on the wire, which fits the queue of a cheap switch. MaxBurst takes the least CPU.
const (
	DefaultBurst = 16
	MaxBurst     = maxBurstPackets
)

// SenderConfig configures a Sender.
type SenderConfig struct {
	Network Network      // default: System
	TTL     int          // default: DefaultTTL
	Burst   int          // the most packets of a stream that leave together, up to MaxBurst; default: DefaultBurst
	DSCP    int          // how packets are marked, from 0 to 63 (RFC 2474); default: 0
	Log     *slog.Logger // default: slog.Default
}

// Sender paces streams. Its methods, and those of its streams, may be called from any goroutine.
type Sender struct {
	config SenderConfig
	sent   atomic.Int64
	closed atomic.Bool // is set with mu held

	mu    sync.Mutex // guards lanes; taken before a lane's
	lanes []*lane
}

// NewSender starts a sender, which runs until Close.
func NewSender(config SenderConfig) *Sender {
	config.Log = cmp.Or(config.Log, slog.Default())
	config.TTL = cmp.Or(config.TTL, DefaultTTL)
	config.Burst = max(1, min(cmp.Or(config.Burst, DefaultBurst), MaxBurst))
	if config.Network == nil {
		config.Network = System(config.Log)
	}
	return &Sender{config: config}
}

// laneRate is what a lane takes on before another is opened. It is about half of what a slow core can send. Below it,
// a second lane would only double the wake-ups.
const laneRate = 2e9

// lane returns the one for a new stream. The caller holds mu.
func (s *Sender) lane() *lane {
	if i := slices.IndexFunc(s.lanes, func(l *lane) bool { return l.rate() < laneRate }); i >= 0 {
		return s.lanes[i]
	}
	if len(s.lanes) < runtime.GOMAXPROCS(0) {
		s.lanes = append(s.lanes, newLane(s))
	}
	return slices.MinFunc(s.lanes, func(a, b *lane) int { return cmp.Compare(a.rate(), b.rate()) })
}

// retire closes a lane that has no streams, so that an idle sender holds no goroutine and no socket.
func (s *Sender) retire(l *lane) {
	s.mu.Lock()
	i := slices.Index(s.lanes, l)
	isIdle := i >= 0 && l.isEmpty()
	if isIdle {
		s.lanes = slices.Delete(s.lanes, i, i+1)
	}
	s.mu.Unlock()
	if !isIdle {
		return
	}
	if err := l.close(); err != nil {
		s.config.Log.Warn("cannot close an idle multicast socket", "error", err)
	}
}

// Start starts a stream. It goes nowhere until it is given paths.
func (s *Sender) Start(config StreamConfig, paths ...Path) (*Stream, error) {
	if addr := config.Group.Addr(); !addr.Is4() || !addr.IsMulticast() || config.Group.Port() == 0 {
		return nil, fmt.Errorf("%v is not an IPv4 multicast group and port", config.Group)
	}
	packer, err := newPacker(config.MPEGTS, config.Encrypt)
	if err != nil {
		return nil, err
	}
	stream := &Stream{
		group:  config.Group,
		linger: config.Linger,
		packer: packer,
		done:   make(chan struct{}),
		runs:   make(map[*run]bool),
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Load() {
		return nil, net.ErrClosed
	}
	stream.lane = s.lane()
	stream.lane.adopt(stream)
	err = stream.SetPaths(paths)
	if err == nil && config.Data != nil {
		err = stream.add(config.Run, true)
	}
	if err != nil {
		stream.Stop()
		return nil, err
	}
	return stream, nil
}

// Sent returns the bytes sent so far on all paths, with their RTP headers.
func (s *Sender) Sent() int64 { return s.sent.Load() }

// Close stops every stream and closes the sockets.
func (s *Sender) Close() error {
	s.mu.Lock()
	lanes := s.lanes
	s.lanes = nil
	s.closed.Store(true)
	s.mu.Unlock()
	var errs []error
	for _, l := range lanes {
		errs = append(errs, l.close())
	}
	return errors.Join(errs...)
}
