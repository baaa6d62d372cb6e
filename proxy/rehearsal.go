package proxy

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
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
	"patchcast/proxy/internal/budget"
)

// rehearse listens to an origin's rehearsal, and returns what has arrived. It leaves as soon as a viewer would suffer.
func (o *originLink) rehearse(ctx context.Context, from *upstream.Daemon, r wire.Rehearsal) wire.Heard {
	heard := wire.Heard{SSRC: r.Stream.SSRC}
	const gaveWay = "it was not tested, since its link is needed for people who are watching: try again later"
	link, needs := o.budget.Status(), budget.OnTheWire(r.Rate)
	if link.Budget > 0 && !link.Learned && needs > link.Budget {
		heard.Problem = fmt.Sprintf("its link is too thin: its --wan-rate is %v, and the event needs %v",
			link.Budget, needs)
		return heard
	} else if link.Budget > 0 && link.Claimed > 0 && link.Claimed+needs > link.Budget {
		heard.Problem = gaveWay
		return heard
	}

	var got rehearsalPackets
	leave, err := o.join(from, r.Stream, got.add)
	if err != nil {
		heard.Problem = fmt.Sprint("no multicast reaches it, since it cannot join the group: ", err)
		return heard
	}
	defer leave()
	// What a queue has held up for longer than this counts as missing.
	const late = video.InHand / 4
	fullFrom := time.Now().Add(min(r.Stream.StartsIn.Duration(), wire.RehearsalLead) + wire.RehearsalSmallLasts + late)
	for time.Since(fullFrom) < wire.RehearsalFullLasts && wait.For(ctx, late/5) {
		heard.Small, heard.Full = got.count(r)
		isFallingBehind := heard.Full > 0 && heard.Full < video.PacketsIn(r.Rate.In(time.Since(fullFrom)))*4/5
		if (isFallingBehind || o.budget.IsBusy()) && o.budget.Status().Claimed > 0 {
			heard.Problem = gaveWay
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

func (o *originLink) join(from *upstream.Daemon, s wire.Stream, handle multicast.Handler) (leave func(), err error) {
	path, err := o.path(from)
	if err != nil {
		return nil, err
	}
	return o.multicast.Listen(s.By(path), s.SSRC, s.Key, handle)
}
