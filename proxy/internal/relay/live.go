package relay

import (
	"context"
	"sync"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/store"
)

const (
	// forwardSpeed is the rate at which a block is forwarded to the LAN, as a multiple of the event's rate. It can be
	// high because the origin has already paced the stream.
	forwardSpeed = 4
	// liveRetention is how long a block stays in the window, to serve repairs.
	liveRetention = 3 * time.Second
)

// liveSchedule is the schedule for a live event. It forwards each block to the LAN as soon as the block is complete.
type liveSchedule struct {
	*Relay
	video    video.Manifest
	lan      *send.Merger
	arrivals chan video.Block
}

// Live returns the relay for the LAN stream that carries a live event's newest blocks.
func Live(config Config, lan *send.Merger) *Relay {
	s := &liveSchedule{video: config.Video, lan: lan, arrivals: make(chan video.Block, 1024)}
	w := config.Cache.NewWindow(config.Video, store.Policy{
		Wants:   func(video.Block, int) bool { return true },
		Repairs: func(video.Block) bool { return true },
		Arrived: func(b video.Block) {
			select {
			case s.arrivals <- b:
			default: // the channel is full, and viewers will fetch the block
			}
		},
	})
	baseRequest := config.Origin.Request
	config.Origin.Request = func() wire.LeaseRequest {
		request := baseRequest()
		request.Live = true
		return request
	}
	heard := budget.Multicasts{IsLive: true, Rate: func(time.Time) units.Rate { return config.Video.MeanRate() }}
	s.Relay = newRelay(config, w, receive.Config{}, heard, nil)
	s.schedule = s.run
	return s.Relay
}

func (s *liveSchedule) run(ctx context.Context) error {
	has, err := s.edge.Await(ctx, 0)
	if err != nil {
		return err
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { s.forward(ctx) })
	tasks.Go(func() { receiveWithRetry(ctx, s.receiver) })
	return s.receiver.KeepUp(ctx, has.To(), receive.RelayGrace, func() {})
}

func (s *liveSchedule) forward(ctx context.Context) {
	eviction := time.NewTicker(time.Second)
	defer eviction.Stop()
	// Viewers fetch a block that multicast has not brought soon after its announcement, so such a block is not sent.
	var fetchedByViewers, announced video.Block
	for {
		select {
		case <-ctx.Done():
			return
		case b := <-s.arrivals:
			if b >= fetchedByViewers {
				s.lan.Push(span.Of(b, b+1), forwardSpeed*s.video.Rate)
			}
		case <-eviction.C:
			has, _ := s.edge.Now()
			fetchedByViewers, announced = announced, has.To()
			for _, b := range s.window.Unused(liveRetention) {
				s.window.Drop(b)
			}
		}
	}
}
