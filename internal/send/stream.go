package send

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/parity"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// Stream is a stream on a group.
type Stream struct {
	*multicast.Stream
	group     *Group
	video     video.Manifest
	listeners atomic.Int64
	repairs   *repairs
	plan      schedule.Stream
	quiet     *time.Timer // ends the time in which the stream sends nothing
}

// lastRepairs is how long a stream outlasts its last packet, to repair what was lost just before.
const lastRepairs = 700 * time.Millisecond

// Start starts a stream of a video. When it has ended, for whatever reason, ended is called on a goroutine of its own.
// With no data, it sends only what is added to it.
func (g *Group) Start(m video.Manifest, plan schedule.Stream, data io.ReaderAt, ended func()) (*Stream, error) {
	sender := g.sender
	if sender.Streams() >= sender.config.MaxStreams {
		return nil, wire.Fullf(
			"the %s is full, at its --max-streams of %d: try again shortly",
			sender.config.Role,
			sender.config.MaxStreams,
		)
	}
	sender.streams.Add(1)
	stream, err := g.start(m, plan, data, func() {
		sender.streams.Add(-1)
		ended()
	})
	if err != nil {
		sender.streams.Add(-1)
	}
	return stream, err
}

// start is Start for a stream that does not count by itself, as a band does not.
func (g *Group) start(m video.Manifest, plan schedule.Stream, data io.ReaderAt, ended func()) (*Stream, error) {
	sender := g.sender
	repairs := newRepairs(m, sender.config.Resend)
	if data != nil {
		data = repairs.watch(data, plan.Packets)
	}
	started, err := sender.pacer.Start(multicast.StreamConfig{
		Group: g.addr,
		Run: multicast.Run{
			Data:              data,
			From:              multicast.Index(plan.Packets.From),
			End:               int64(m.Size),
			Start:             plan.Start,
			BitsPerSecond:     int64(plan.Rate),
			FastEnd:           int64(plan.Fast.Until.Offset()),
			FastBitsPerSecond: int64(plan.Fast.Rate),
		},
		MPEGTS:  m.CleanTS,
		Encrypt: sender.config.Encrypt,
		Linger:  lastRepairs,
	})
	if err != nil {
		return nil, err
	}
	stream := &Stream{Stream: started, group: g, video: m, plan: plan, repairs: repairs}
	g.mu.Lock()
	g.streams[stream] = true
	g.route(stream)
	g.mu.Unlock()

	sender.watching.Go(func() {
		if err := stream.Wait(); err != nil {
			sender.config.Log.Warn("a stream failed", "video", m.ID, "error", err)
		}
		g.mu.Lock()
		delete(g.streams, stream)
		g.mu.Unlock()
		ended()
	})
	return stream, nil
}

// Listen is Group.Attach for one who listens to this stream. Repairs are read from recent, which has what the stream
// has just sent. One with the zero path is within the daemon, and nothing is sent for it.
func (s *Stream) Listen(path multicast.Path, recent io.ReaderAt) *Listener {
	s.repairs.mu.Lock()
	s.repairs.recent = recent
	s.repairs.add = s.addRepair
	s.repairs.mu.Unlock()

	if !path.Addr.IsValid() {
		return &Listener{stream: s, Leave: func() {}}
	}
	s.listeners.Add(1)
	detach := s.group.Attach(path)
	return &Listener{stream: s, Leave: sync.OnceFunc(func() {
		s.listeners.Add(-1)
		detach()
	})}
}

func (s *Stream) addRepair(run multicast.Run) error {
	if run.Parity {
		s.group.sender.parity.Add(run.End - int64(video.Packet(run.From).Offset()))
	}
	return s.Add(run)
}

// Listeners returns how many are attached.
func (s *Stream) Listeners() int { return int(s.listeners.Load()) }

// WantedFrom keeps the stream quiet until a packet, as no listener needs those before it.
func (s *Stream) WantedFrom(p video.Packet) {
	g := s.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if s.quiet != nil {
		s.quiet.Stop()
		s.quiet = nil
	}
	// The join margin covers a burst that leaves ahead of its time.
	if wait := time.Until(s.plan.Due(p)) - schedule.RealMargins().Join; wait > 0 && p > s.plan.Packets.From {
		s.quiet = time.AfterFunc(wait, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			s.quiet = nil
			g.route(s)
		})
	}
	g.route(s)
}

// Describe describes the stream from a packet on, as it is now, to a listener on a path.
func (s *Stream) Describe(from video.Packet, path multicast.Path, now time.Time) *wire.Stream {
	plan := s.plan.From(from)
	return &wire.Stream{
		Channel:   s.group.Channel(path),
		SSRC:      s.SSRC(),
		Key:       s.Key(),
		Listeners: s.Listeners(),
		Parity:    parity.Covers(s.video),
		From:      plan.Packets.From,
		StartsIn:  wire.SecondsOf(plan.Start.Sub(now)),
	}
}
