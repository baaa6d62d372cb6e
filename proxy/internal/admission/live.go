package admission

import (
	"context"

	"patchcast/internal/daemon"
	"patchcast/internal/send"
	"patchcast/proxy/internal/relay"
)

// events is the kind of viewing for the newest blocks of a live event. The site receives one copy, however many viewers
// it has.
type events struct{ onDemand }

func newEvents(s site) *events { return &events{newOnDemand(s, 0)} }

func (es *events) plan(ctx context.Context, v Viewer, undo *undoStack) (p plan, err error) {
	s, isNew, err := es.joinOrCreate(ctx, v, undo)
	p.shares = !isNew
	p.open = func() (daemon.Grant, error) {
		newRelay := func(lan *send.Merger) send.Blocks { return relay.Live(es.Relay(v.Video), lan) }
		grant, err := es.attach(v, s, newRelay, undo)
		if v.Request.Unicast { // the viewer fetches each block from the site's copy
			grant.Lease.Stream = nil
		}
		return grant, err
	}
	return p, err
}
