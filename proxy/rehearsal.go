package proxy

import (
	"context"
	"fmt"

	"patchcast/internal/receive"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
	"patchcast/proxy/internal/budget"
)

// rehearse listens to an origin's rehearsal, and holds one for the site's desks meanwhile. It ends both as soon as a
// viewer would suffer.
func (p *proxy) rehearse(ctx context.Context, from *upstream.Daemon, r wire.Rehearsal) wire.Heard {
	wan := p.origin.budget
	link, needs := wan.Status(), budget.OnTheWire(r.Rate)
	if link.Budget > 0 && !link.Learned && needs > link.Budget {
		problem := fmt.Sprintf("its link is too thin: its --wan-rate is %v, and the event needs %v", link.Budget, needs)
		return wire.Heard{SSRC: r.Stream.SSRC, Problem: problem}
	} else if link.Budget > 0 && link.Claimed > 0 && link.Claimed+needs > link.Budget {
		return wire.Heard{SSRC: r.Stream.SSRC, Problem: wire.GaveWay}
	}

	endAtDesks, stalling := p.desks.rehearse(p.sender, r), p.audience.Now().Stalling
	// The desks finish when the proxy should, and then need a moment to answer.
	desksAnswer := r.Starts().Add(wire.RehearsalSmallLasts + wire.RehearsalFullLasts + wire.ReportInterval)
	path := func() (multicast.Path, error) { return p.origin.path(from) }
	heard := receive.Rehearse(ctx, r, p.origin.multicast, path, func(isFallingBehind bool) bool {
		return (isFallingBehind || wan.IsBusy()) && wan.Status().Claimed > 0 || p.audience.Now().Stalling > stalling
	})
	ctx, cancel := context.WithDeadline(ctx, desksAnswer)
	defer cancel()
	if heard.Problem == wire.GaveWay {
		cancel()
	}
	heard.Desks = endAtDesks(ctx)
	return heard
}
