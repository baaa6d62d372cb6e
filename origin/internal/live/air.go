package live

import (
	"context"
	"runtime"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

// An encoder sends a keyframe, or a whole second of video, in one burst, which would overflow a switch's buffer. So
// blocks are aired at a smoothed rate, slightly above the event's own. To air a block is to multicast it, and then to
// announce its hash on the event's edge.
const (
	// The airing rate is the larger of overMean times the event's rate so far, and overRecent times its rate in the
	// last second.
	overMean, overRecent = 1.25, 1.5
	// airStep is how long blocks are multicast for between announcements.
	airStep = 50 * time.Millisecond
	// maxBacklog limits the data waiting to be aired, measured at the airing rate. A larger backlog, as when a
	// publisher uploads a file faster than real time, is announced without being multicast.
	maxBacklog = 4 * time.Second
	// joinMargin is the minimum distance behind the newest frame at which a new viewer starts.
	joinMargin = 500 * time.Millisecond
)

// air multicasts and announces an event's blocks as they are recorded. It returns true when the event has ended, and
// false if the Recorder is closed first.
func (s *Recorder) air(e *Event) (ended bool) {
	var syncing sync.WaitGroup
	defer syncing.Wait()
	airing, stop := context.WithCancel(s.running)
	defer stop()
	syncing.Go(func() { s.supervise(airing, e) })

	for {
		blocks, rate, isLast := e.unaired()
		step := span.Of(blocks.From, min(blocks.To, blocks.From+1+video.Block(rate.In(airStep)/video.LiveBlockSize)))
		backlog := rate.Time(units.Bytes(blocks.Len()) * video.LiveBlockSize)
		var err error
		switch {
		case blocks.Empty() && isLast:
			e.announceEnd(video.Growth{From: blocks.To})
			return true
		case blocks.Empty():
			select {
			case <-airing.Done():
			case <-e.grown:
			}
		case backlog > maxBacklog && blocks.Len() > 1:
			err = e.skipTo(blocks.To - 1)
		default:
			s.config.Air(e.meta.Version, step, rate)
			wait.For(airing, rate.Time(units.Bytes(step.Len())*video.LiveBlockSize))
			err = e.announce(step)
		}
		if err != nil {
			s.config.Log.Error("cannot read an event's recording back", "event", e.id, "error", err)
			e.setProblem(err)
			wait.For(airing, time.Second)
		}
		if airing.Err() != nil {
			return false
		}
	}
}

// supervise does what is due every second. It syncs the recording to disk, and tells the operator what is arriving. It
// has a channel forget, and ends any other event that has had no frame for ReconnectTimeout.
func (s *Recorder) supervise(ctx context.Context, e *Event) {
	file, done, err := e.file.acquire()
	if err != nil {
		return // the recording has been closed
	}
	defer done()
	var said description
	for synced := int64(0); wait.For(ctx, time.Second); {
		if size, _ := e.readable(); size > synced {
			if err := file.Sync(); err != nil && runtime.GOOS != "windows" {
				e.setProblem(err)
			}
			synced = size
			said.update(s.config.Log, e)
		}
		if e.isChannel() {
			s.forget(e, 0)
			continue
		}
		e.end(func() bool {
			isOver := time.Since(e.lastActive) >= ReconnectTimeout
			if isOver {
				s.config.Log.Warn("an event's publisher has not come back, so it ends", "event", e.id)
			}
			return isOver
		})
	}
}

// unaired returns the complete blocks that have not been aired yet, and the rate at which to air them. isLast means
// that the event has ended, in which case a partial last block is included.
func (e *Event) unaired() (blocks span.Span[video.Block], rate units.Rate, isLast bool) {
	const size = video.LiveBlockSize
	e.mu.Lock()
	defer e.mu.Unlock()
	end := e.size
	if e.ended {
		end += size - 1
	}
	needed, recent := e.follower.Rates()
	rate = units.Rate(max(overMean*float64(needed), overRecent*float64(recent), 8*float64(minRate)))
	return span.Of(video.Block((e.aired+size-1)/size), video.Block(end/size)), min(rate, 2*MaxRate), e.ended
}

// announce hashes blocks and adds them to the event's edge. They must directly follow the blocks already announced, or
// start a page of hashes.
func (e *Event) announce(blocks span.Span[video.Block]) error {
	hashes, err := e.hash(blocks)
	if err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.aired = min(e.size, units.Bytes(blocks.To)*video.LiveBlockSize)
	segments := e.segmentsBefore(e.aired)
	growth := video.Growth{From: blocks.From, Hashes: hashes, Kept: e.kept}
	growth.Join = segments.List[segments.At(e.follower.Length()-joinMargin)].Offset
	if e.ended && e.aired == e.size {
		growth.End = e.size // announce the end with the last block, or a viewer would read the block's zero padding
	}
	return e.edge.Add(growth)
}

func (e *Event) announceEnd(growth video.Growth) {
	e.mu.Lock()
	defer e.mu.Unlock()
	growth.Kept, growth.End = e.kept, e.size
	_ = e.edge.Add(growth) // cannot fail: the update directly follows the previous one
}

// skipTo advances the event's edge to block b, without multicasting the blocks before it.
func (e *Event) skipTo(b video.Block) error {
	has, _ := e.edge.Now()
	return e.announce(span.Of(max(has.To(), video.Block(b.Page())*video.PageBlocks), b))
}
