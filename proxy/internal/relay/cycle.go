package relay

import (
	"io"
	"sync/atomic"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/upstream"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/store"
)

// cycleSchedule is the schedule for a cycle. It needs each packet shortly before the cycle's LAN stream sends it, and
// drops the packet shortly after.
//
// The origin's stream delivers most packets. The receiver fetches the rest by unicast: the gap if this proxy's prefix
// is shorter than that of the proxy which opened the cycle, the whole suffix under the unicast scheme, and any part
// that is evicted while the stream runs.
type cycleSchedule struct {
	video    video.Manifest
	window   *store.Window
	receiver *receive.Receiver

	sent        atomic.Int64 // the offset that the LAN stream has reached
	windowStart atomic.Int64 // the first block that the window keeps
	diskReach   units.Bytes  // how far the disk reached at the last ReadAt; only the pacer's goroutine uses it
}

// ForCycle returns the relay for a cycle's LAN stream, and the reader from which that stream takes its data. lease is
// the proxy's lease on the origin's cycle. If it is nil, the relay asks the origin for one as soon as it can.
func ForCycle(config Config, c schedule.Cycle, lan schedule.Stream, lease *upstream.Lease) (*Relay, io.ReaderAt) {
	return forCycle(config, c, lan, lease)
}

func forCycle(config Config, c schedule.Cycle, lan schedule.Stream, lease *upstream.Lease) (*Relay, *cycleSchedule) {
	start := lan.Packets.From
	s := &cycleSchedule{video: config.Video, diskReach: config.Video.Size}
	s.sent.Store(int64(start.Offset()))
	s.windowStart.Store(int64(s.video.BlockAt(start.Offset())))
	s.window = config.Cache.NewWindow(s.video, store.Policy{
		Wants:   s.wants,
		Repairs: func(b video.Block) bool { return s.video.BlockPackets(b).From >= start && !s.window.OnDisk(b) },
	})

	needs := receive.Config{
		Need:   c.Relaying().From(start),
		Whole:  lan.Packets,
		Floor:  s.floor,
		Sooner: config.FetchTime,
	}
	suffixRate := func(t time.Time) units.Rate {
		lacked := config.Cache.Reach(s.video, needs.Need.Next(time.Now()).Offset())
		return needs.Need.From(video.PacketsIn(lacked)).RateAt(t)
	}
	r := newRelay(config, s.window, needs, budget.Multicasts{Rate: suffixRate}, lease)
	s.receiver = r.receiver
	r.schedule = r.receiver.Run
	return r, s
}

func (s *cycleSchedule) wants(b video.Block, _ int) bool { return int64(b) >= s.windowStart.Load() }

// floor returns the first packet that is worth fetching. Earlier packets are on the disk, or the LAN stream has
// sent them and they need no repair.
func (s *cycleSchedule) floor() video.Packet {
	return video.PacketsIn(s.window.DiskReach(s.unfinished()))
}

// maxBehind is how long the relay keeps repairing a gap after the LAN stream has passed it, since viewers lack it too.
const maxBehind = 2 * time.Second

// unfinished returns the offset that the LAN stream has reached, or the start of an earlier block that is still being
// repaired.
func (s *cycleSchedule) unfinished() units.Bytes {
	sent := units.Bytes(s.sent.Load())
	if b, found := s.window.FirstRepairing(s.video.BlockAt(sent - s.video.Rate.In(maxBehind))); found {
		return min(sent, s.video.BlockBytes(b).From)
	}
	return sent
}

// ReadAt supplies the LAN stream's data, and slides the window forward as the stream advances.
func (s *cycleSchedule) ReadAt(p []byte, off int64) (int, error) {
	s.advance(units.Bytes(off))
	return s.window.ReadAt(p, off)
}

func (s *cycleSchedule) advance(to units.Bytes) {
	s.sent.Store(int64(to))

	diskReach := s.window.DiskReach(to)
	if diskReach < s.diskReach {
		s.receiver.Wake() // blocks ahead of the stream have been evicted, and must be fetched
	}
	s.diskReach = diskReach

	// Keep blocks for a short time after the stream has sent them, to serve repairs.
	keepFrom := s.video.BlockAt(to - s.video.Rate.In(schedule.RealMargins().Lead))
	if int64(keepFrom) > s.windowStart.Load() {
		keepFrom = max(video.Block(s.windowStart.Load()), min(keepFrom, s.video.BlockAt(s.unfinished())))
		s.windowStart.Store(int64(keepFrom))
		s.window.DropBefore(keepFrom)
	}
}
