package receive

import (
	"context"
	"fmt"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// Rehearse listens to a rehearsal, and returns what has arrived in time. It leaves as soon as givesWay says so, which
// is told whether the packets are falling behind their rate.
func Rehearse(
	ctx context.Context, r wire.Rehearsal, receiver *multicast.Receiver, path func() (multicast.Path, error),
	givesWay func(isFallingBehind bool) bool,
) wire.Heard {
	heard := wire.Heard{SSRC: r.Stream.SSRC}
	var got rehearsalPackets
	var leave func()
	by, err := path()
	if err == nil {
		leave, err = receiver.Listen(r.Stream.By(by), r.Stream.SSRC, r.Stream.Key, got.add)
	}
	if err != nil {
		heard.Problem = fmt.Sprint("no multicast reaches it, since it cannot join the group: ", err)
		return heard
	}
	defer leave()
	// What a queue has held up for longer than this counts as missing.
	const late = video.InHand / 4
	fullFrom := r.Starts().Add(wire.RehearsalSmallLasts + late)
	for time.Since(fullFrom) < wire.RehearsalFullLasts && wait.For(ctx, late/5) {
		heard.Small, heard.Full = got.count(r)
		if givesWay(heard.Full > 0 && heard.Full < video.PacketsIn(r.Rate.In(time.Since(fullFrom)))*4/5) {
			heard.Problem = wire.GaveWay
			break
		}
	}
	return heard
}

// rehearsalPackets is the set of a rehearsal's packets that have arrived.
type rehearsalPackets struct {
	mu  sync.Mutex
	set span.Set[video.Packet]
}

func (p *rehearsalPackets) add(first multicast.Index, data []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.set.Add(span.Of(video.Packet(first), video.Packet(first)+video.PacketsIn(units.Bytes(len(data)))))
}

func (p *rehearsalPackets) count(r wire.Rehearsal) (small, full video.Packet) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, packets := range p.set.Spans() {
		small += packets.Clip(span.Of[video.Packet](0, wire.RehearsalSmall)).Len()
		full += packets.Clip(span.Of(wire.RehearsalSmall, wire.RehearsalSmall+r.FullPackets())).Len()
	}
	return small, full
}
