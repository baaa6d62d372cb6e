package send

import (
	"context"
	"io"
	"sync"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/multicast"
)

// Blocks is the source of the blocks that a Merger sends. Block and ReadAt must not block, and must not call the
// Merger.
type Blocks interface {
	// Block returns a reader that holds the given block at its offset in the video, or nil if the block is not
	// available.
	Block(video.Block) io.ReaderAt
	// ReadAt reads recently sent bytes, for repairs.
	io.ReaderAt
	// Run keeps supplying blocks until ctx is cancelled, which happens when the stream ends.
	Run(ctx context.Context) error
}

// Merger is the on-demand stream of one video. It drives a merge.Scheduler in real time, and multicasts the blocks that
// the scheduler picks.
type Merger struct {
	video  video.Manifest
	blocks Blocks
	// combined carries every band on one group, for listeners that cannot join bands separately.
	combined *Stream
	began    time.Time
	wake     chan struct{}
	joined   chan struct{}

	// Mergers.mu guards members and widths.
	members int
	widths  int // the sum of the members' widths

	// mu guards the fields below, and the members' state. Lock it before any mutex inside blocks.
	mu        sync.Mutex
	scheduler *merge.Scheduler
	bands     []*Stream // one stream per band; nil until a member needs them
	newest    time.Time
}

// Upcoming is a block that some member will soon need.
type Upcoming struct {
	Block video.Block
	Due   time.Time
}

func (mg *Merger) now() merge.Time { return time.Since(mg.began) }

func (mg *Merger) run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-mg.wake:
		case <-timer.C:
		}
		mg.mu.Lock()
		now := mg.now()
		start, again := mg.scheduler.Take(now, func(b video.Block) bool { return mg.blocks.Block(b) != nil })
		for _, d := range start {
			mg.send(d.Block, now-d.At)
		}
		mg.mu.Unlock()
		timer.Reset(max(again-now, 5*time.Millisecond))
	}
}

// send multicasts block b at the play rate, or faster if it is more than half a block late. The caller must hold mu.
func (mg *Merger) send(b video.Block, late time.Duration) {
	rate := mg.video.Rate
	if late > mg.blockTime()/2 {
		rate *= 4
	}
	if mg.bands != nil {
		mg.push(mg.bands[mg.scheduler.Bands().Of(b)], span.Of(b, b+1), rate)
	}
	mg.push(mg.combined, span.Of(b, b+1), rate)
}

func (mg *Merger) blockTime() time.Duration { return mg.video.Rate.Time(mg.video.BlockSize) }

// Push multicasts blocks of a live event immediately, whether or not a member has requested them. The reader that
// Blocks.Block returns for the first block must hold all of them.
func (mg *Merger) Push(blocks merge.Blocks, rate units.Rate) { mg.push(mg.combined, blocks, rate) }

func (mg *Merger) push(to *Stream, blocks merge.Blocks, rate units.Rate) {
	if to.Listeners() == 0 {
		return
	}
	data := mg.blocks.Block(blocks.From)
	if data == nil {
		return
	}
	run := span.Of(mg.video.BlockPackets(blocks.From).From, mg.video.BlockPackets(blocks.To-1).To)
	_ = to.Add(multicast.Run{ // Add fails only after the stream has ended
		Data:          to.repairs.trackSent(data, run),
		From:          multicast.Index(run.From),
		End:           int64(mg.video.PacketBytes(run).To),
		Start:         time.Now(),
		BitsPerSecond: int64(rate),
		MaxLag:        schedule.MaxInHand,
	})
}

// Offer tells the merger that block b has become available. If a member is waiting for b but does not need it for a
// while, b is sent early, so that the daemon does not have to keep it until then.
func (mg *Merger) Offer(b video.Block) {
	mg.mu.Lock()
	defer mg.mu.Unlock()
	if _, lacked := mg.scheduler.ScheduledAt(b); !lacked || mg.blocks.Block(b) == nil {
		return
	}
	if mg.scheduler.Offer(b, mg.now()) {
		mg.send(b, 0)
	} else {
		wait.Notify(mg.wake)
	}
}

// Joined returns a channel that is signalled when a member sends its first wants, or wants for a band that it has just
// joined.
func (mg *Merger) Joined() <-chan struct{} { return mg.joined }

// Outlook summarizes what a merger's members will need soon.
type Outlook struct {
	Upcoming     []Upcoming     // the most urgent first
	NewestViewer time.Time      // when the newest member sent its first wants
	Floor        video.Block    // the lowest block that any member still needs
	Heard        []merge.Blocks // the bands that have at least one listener
}

// Outlook returns what the members will need within merge.Horizon.
func (mg *Merger) Outlook() Outlook {
	mg.mu.Lock()
	defer mg.mu.Unlock()
	outlook := Outlook{NewestViewer: mg.newest, Floor: mg.scheduler.Earliest(mg.now())}
	for _, band := range mg.scheduler.Heard() {
		outlook.Heard = append(outlook.Heard, mg.scheduler.Bands().Blocks(band))
	}
	for _, d := range mg.scheduler.Upcoming(mg.now() + merge.Horizon) {
		outlook.Upcoming = append(outlook.Upcoming, Upcoming{Block: d.Block, Due: mg.began.Add(d.At)})
	}
	return outlook
}
