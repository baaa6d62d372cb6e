package send

import (
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/parity"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// Stream is a paced stream of one video on a multicast group, with its listeners and repair state.
type Stream struct {
	*multicast.Stream
	group     *Group
	video     video.Manifest
	listeners atomic.Int64
	repairs   *repairs
	plan      schedule.Stream
	muteTimer *time.Timer // non-nil while the stream is muted; unmutes it when it fires
}

// repairLinger is how long a stream stays open after its last packet, so that losses near the end can be repaired.
const repairLinger = 700 * time.Millisecond

// Start starts a stream of video m that follows plan. When the stream ends, for any reason, the callback is called on a
// separate goroutine. If data is nil, the stream sends only the runs that are passed to Add.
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

// start is like Start, but the stream does not count towards MaxStreams. The streams of bands use it directly.
func (g *Group) start(m video.Manifest, plan schedule.Stream, data io.ReaderAt, ended func()) (*Stream, error) {
	sender := g.sender
	repairs := newRepairs(m, sender.config.Resend)
	if data != nil {
		data = repairs.trackSent(data, plan.Packets)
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
			MaxLag:            math.MaxInt64, // listeners wait for late packets, so that each is sent once
		},
		MPEGTS:  m.CleanTS,
		Encrypt: sender.config.Encrypt,
		Linger:  repairLinger,
	})
	if err != nil {
		return nil, err
	}
	stream := &Stream{Stream: started, group: g, video: m, plan: plan, repairs: repairs}
	g.mu.Lock()
	g.streams[stream] = true
	g.route(stream)
	g.mu.Unlock()

	sender.goroutines.Go(func() {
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

// Listen adds a listener on path to the stream, and attaches it to the group. Repairs are read from recent, which must
// hold the bytes that the stream has recently sent. The zero path means a listener inside the daemon, for which nothing
// is multicast.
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

// Listeners returns the number of listeners, not counting those inside the daemon.
func (s *Stream) Listeners() int { return int(s.listeners.Load()) }

// WantedFrom mutes the stream until packet p is due, because no listener needs the earlier packets.
func (s *Stream) WantedFrom(p video.Packet) {
	g := s.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if s.muteTimer != nil {
		s.muteTimer.Stop()
		s.muteTimer = nil
	}
	// Unmute early by the join margin, because a burst is sent before its last packet is due.
	if wait := time.Until(s.plan.Due(p)) - schedule.RealMargins().Join; wait > 0 && p > s.plan.Packets.From {
		s.muteTimer = time.AfterFunc(wait, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			s.muteTimer = nil
			g.route(s)
		})
	}
	g.route(s)
}

// Describe returns the description of the stream for the lease of a listener on path, starting at packet from. Its
// start time is relative to now.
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
