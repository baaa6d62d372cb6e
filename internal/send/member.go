package send

import (
	"slices"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/multicast"
)

// member is one receiver of a Merger's stream.
type member struct {
	merger *Merger
	path   multicast.Path
	// inBands is false for a member that receives the whole stream on one group. Otherwise the member joins up to width
	// groups, one per band. width is zero for a member inside the daemon, which needs no group.
	inBands bool
	width   int
	isLive  bool // the member follows the newest blocks of an event
	// cost, if set, returns the cost of one multicast to the given number of listeners, in unicasts.
	cost func(listeners float64) float64

	// merger.mu guards the fields below.
	merge.Member
	listeners map[*Stream]*Listener
	hasWanted bool
	left      bool
}

// join sets up the streams that the member will listen to, and returns their description for the member's lease.
func (m *member) join() (*wire.Stream, error) {
	mg := m.merger
	mg.mu.Lock()
	defer mg.mu.Unlock()
	if !m.inBands {
		m.listenTo(mg.combined)
	} else if m.width > 0 {
		if err := mg.startBands(); err != nil {
			return nil, err
		}
	}
	described := mg.combined.Describe(0, m.path, time.Now())
	described.OnDemand, described.StartsIn, described.Listeners = true, 0, mg.members
	if m.inBands {
		described.Bands = mg.describeBands()
	}
	return described, nil
}

// listenTo makes the member a listener of exactly the given streams. The caller must hold merger.mu.
func (m *member) listenTo(streams ...*Stream) {
	listeners := make(map[*Stream]*Listener)
	for _, stream := range streams {
		if listeners[stream] = m.listeners[stream]; listeners[stream] == nil {
			listeners[stream] = stream.Listen(m.path, m.merger.blocks)
		}
	}
	for stream, listener := range m.listeners {
		if listeners[stream] == nil {
			listener.Leave()
		}
	}
	m.listeners = listeners
}

func (m *member) leave() {
	mg := m.merger
	mg.mu.Lock()
	defer mg.mu.Unlock()
	m.left = true
	m.listenTo()
	mg.scheduler.Leave(&m.Member, mg.now())
}

// repair passes each part of ranges to the stream that carries it, since each band (range of the video) has its own
// stream. It returns false if any part is not repaired by multicast.
func (m *member) repair(ranges []byterange.Range, takesParity bool) bool {
	for listener, parts := range m.byListener(ranges) {
		if listener == nil || !listener.Repair(parts, takesParity) {
			return false
		}
	}
	return true
}

// isUnsent reports whether packet p has yet to be sent, in a band that the member listens to.
func (m *member) isUnsent(p video.Packet) bool {
	mg := m.merger
	for listener := range m.byListener([]byterange.Range{mg.video.PacketBytes(span.Of(p, p+1))}) {
		b := mg.video.BlockAt(p.Offset())
		mg.mu.Lock()
		at, isBooked := mg.scheduler.ScheduledAt(b)
		mg.mu.Unlock()
		isAwaited := m.isLive && mg.blocks.Block(b) == nil // an event's block is sent as soon as it is here
		return listener != nil && (isBooked && at <= mg.now() || isAwaited || listener.IsUnsent(p))
	}
	return false
}

// byListener splits ranges by band, and maps the member's Listener for each band to that band's parts. Parts in bands
// that the member does not listen to are under the nil key.
func (m *member) byListener(ranges []byterange.Range) map[*Listener][]byterange.Range {
	mg := m.merger
	mg.mu.Lock()
	defer mg.mu.Unlock()
	if !m.inBands {
		return map[*Listener][]byterange.Range{m.listeners[mg.combined]: ranges}
	}
	parts := make(map[*Listener][]byterange.Range)
	for band, stream := range mg.bands {
		blocks := mg.scheduler.Bands().Blocks(merge.Band(band))
		bytes := span.Of(mg.video.BlockBytes(blocks.From).From, mg.video.BlockBytes(blocks.To-1).To)
		for _, r := range ranges {
			if part := r.Clip(bytes); !part.Empty() {
				parts[m.listeners[stream]] = append(parts[m.listeners[stream]], part)
			}
		}
	}
	return parts
}

// maxOverdue limits how far in the past a member's deadline for a block may be. Earlier deadlines are clamped.
const maxOverdue = time.Second

// want records the bands that the member listens to and the blocks that it wants. It returns the blocks that the member
// must fetch by unicast instead.
func (m *member) want(wants wire.Wants) (answer wire.Unicast) {
	mg := m.merger
	mg.mu.Lock()
	defer mg.mu.Unlock()
	if m.left {
		return answer
	}
	now := mg.now()
	m.Newest = now - wants.Newest.Duration()
	m.Floor = wants.Floor
	if joinedNewBand := m.setBands(wants, now); joinedNewBand || !m.hasWanted {
		wait.Notify(mg.joined)
	}
	if !m.hasWanted {
		m.hasWanted, mg.newest = true, time.Now()
	}
	if !wants.More {
		mg.scheduler.Forget(&m.Member, now)
	}

	// The request may have crossed blocks that were sent just before it arrived. The member is assumed to get those.
	since := now - mg.blockTime() - schedule.RealMargins().Join
	requested := schedulerWants(wants.Wants, mg.maxBlocks(), now)
	if m.cost != nil {
		requested, answer.Blocks = m.withoutUnicast(requested, since)
	}
	answer.Blocks = append(answer.Blocks, mg.scheduler.Add(&m.Member, now, since, requested...)...)
	wait.Notify(mg.wake)
	return answer
}

// setBands updates the bands that the member listens to, and reports whether any is new. A member lists a band only
// after joining its group. The caller must hold merger.mu.
func (m *member) setBands(wants wire.Wants, now merge.Time) bool {
	mg := m.merger
	bands := mg.scheduler.Bands().All()
	if !m.inBands {
		mg.scheduler.Hear(&m.Member, now, false, bands...)
		return false
	}
	bands = slices.DeleteFunc(bands, func(band merge.Band) bool { return !slices.Contains(wants.Bands, band) })
	joinedNewBand := slices.ContainsFunc(bands, func(band merge.Band) bool { return !m.Hears(band) })
	mg.scheduler.Hear(&m.Member, now, wants.Limited, bands...)
	if m.width > 0 {
		var streams []*Stream
		for _, band := range bands {
			streams = append(streams, mg.bands[band])
		}
		m.listenTo(streams...)
	}
	return joinedNewBand
}

// maxBlocks returns an upper bound on the number of blocks that the video has by now. For a live event, this limits the
// memory that a member's request can make the scheduler allocate.
func (mg *Merger) maxBlocks() video.Block {
	const surge, slack = 4, time.Minute
	m := mg.video
	return min(m.Blocks(), m.BlockAt(m.Known()+surge*m.Rate.In(mg.now()+slack))+1)
}

// schedulerWants converts wants to deadlines on the merger's clock. It stops once their total would exceed videoBlocks,
// so that overlapping wants cannot multiply the scheduler's work.
func schedulerWants(wants []wire.Want, videoBlocks video.Block, now merge.Time) (requested []merge.Want) {
	var total video.Block
	for _, w := range wants {
		blocks := span.Of(w.From, w.To).Clip(span.Of(0, videoBlocks))
		total += blocks.Len()
		if total > videoBlocks {
			break
		}
		requested = append(requested, merge.Want{Blocks: blocks, Due: now + max(-maxOverdue, w.DueIn.Duration())})
	}
	return requested
}

// withoutUnicast removes from requested the blocks that too few members need to be worth a multicast. It returns the
// remaining wants, and the removed blocks. The caller must hold merger.mu.
func (m *member) withoutUnicast(
	requested []merge.Want, since merge.Time,
) (remaining []merge.Want, unicast []video.Block) {
	scheduler, blockTime := m.merger.scheduler, m.merger.blockTime()
	for _, rest := range requested {
		for b := rest.Blocks.From; b < rest.Blocks.To; b++ {
			due := rest.Due + time.Duration(b-rest.Blocks.From)*blockTime
			cost := m.cost(float64(scheduler.Listeners(scheduler.Bands().Of(b))))
			if !scheduler.ByUnicast(&m.Member, merge.Due{Block: b, At: due}, since, cost) {
				continue
			}
			unicast = append(unicast, b)
			remaining = append(remaining, merge.Want{Blocks: span.Of(rest.Blocks.From, b), Due: rest.Due})
			rest = merge.Want{Blocks: span.Of(b+1, rest.Blocks.To), Due: due + blockTime}
		}
		remaining = append(remaining, rest)
	}
	return remaining, unicast
}
