package proxy

import (
	"context"
	"log/slog"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/multicast"
	"patchcast/proxy/internal/budget"
)

// baselineChannel is the proxy's membership of the one multicast group to which the baseline scheme sends every suffix.
type baselineChannel struct {
	breaker *receive.Breaker
	named   chan *wire.Channel // gets the channel of each report's answer, which is nil under the other schemes

	// Only the goroutine of run uses the fields below.
	channel multicast.Channel
	leave   func() // nil unless the channel is joined
	failing bool   // the last attempt to join failed
}

func newBaselineChannel() *baselineChannel {
	return &baselineChannel{breaker: receive.NewBreaker(), named: make(chan *wire.Channel)}
}

// name passes the channel that the origin has named to run.
func (b *baselineChannel) name(ctx context.Context, named *wire.Channel) {
	select {
	case b.named <- named:
	case <-ctx.Done():
	}
}

// run stays in the named channel while the breaker allows that, until ctx ends. A failed join is tried again after the
// next report.
func (b *baselineChannel) run(ctx context.Context, origin *originLink, log *slog.Logger) {
	defer b.close()
	var named *wire.Channel
	var group *budget.Group
	for {
		isTripped, changed := b.breaker.State()
		switch {
		case named != nil && group == nil:
			unknown := func(time.Time) units.Rate { return 1 } // the channel brings what other sites ask for
			group = origin.budget.Hear(budget.Multicasts{Rate: unknown, Breaker: b.breaker})
		case named == nil && group != nil:
			group.Close()
			group = nil
		}
		if named == nil || isTripped {
			b.close()
		} else {
			b.join(origin, named, log)
		}
		select {
		case <-ctx.Done():
			return
		case named = <-b.named:
		case <-changed:
		}
	}
}

// join joins the named channel, and leaves any other.
func (b *baselineChannel) join(origin *originLink, named *wire.Channel, log *slog.Logger) {
	path, err := origin.path(origin.origins.Selection().Daemon)
	channel := named.By(path)
	if b.leave != nil && channel == b.channel {
		return
	}
	b.close()
	if err == nil {
		b.leave, err = origin.multicast.Join(channel)
	}
	if err != nil && !b.failing {
		log.Warn("cannot join the origin's channel", "error", err)
	}
	b.channel, b.failing = channel, err != nil
}

func (b *baselineChannel) close() {
	if b.leave != nil {
		b.leave()
		b.leave = nil
	}
}
