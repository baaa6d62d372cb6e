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
	join := func(s wire.Stream, handle multicast.Handler) (func(), error) { return p.origin.join(from, s, handle) }
	heard := receive.Rehearse(ctx, r, join, func(isFallingBehind bool) bool {
		return (isFallingBehind || wan.IsBusy()) && wan.Status().Claimed > 0 || p.audience.Now().Stalling > stalling
	})
	// The desks finish when the proxy does.
	ctx, cancel := context.WithTimeout(ctx, wire.ReportInterval)
	defer cancel()
	if heard.Problem == wire.GaveWay {
		cancel()
	}
	heard.Desks = endAtDesks(ctx)
	return heard
}

func (o *originLink) join(from *upstream.Daemon, s wire.Stream, handle multicast.Handler) (leave func(), err error) {
	path, err := o.path(from)
	if err != nil {
		return nil, err
	}
	return o.multicast.Listen(s.By(path), s.SSRC, s.Key, handle)
}
