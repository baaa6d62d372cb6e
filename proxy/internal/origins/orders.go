package origins

import (
	"context"
	"slices"
	"time"

	"patchcast/internal/wire"
)

// exchanged identifies the orders of an origin and of this proxy, at a time when neither had any news for the other.
type exchanged struct {
	tag      string
	revision int
}

// hasNews reports whether the orders of origin s, or those of this proxy, have changed since they were last exchanged.
// The caller must hold mu.
func (o *Origins) hasNews(s *origin) bool {
	isRetryDue := !s.declined.IsZero() && time.Since(s.declined) > slowCheck
	return s.exchanged != exchanged{s.ordersTag, o.revision} || isRetryDue
}

// FollowOrders exchanges orders with the origin in use, which has answered with a tag, if either side has news.
func (o *Origins) FollowOrders(ctx context.Context, selection Selection, tag string) {
	s := o.all[slices.Index(o.config.Daemons, selection.Daemon)]
	o.mu.Lock()
	s.ordersTag = tag
	o.mu.Unlock()
	o.exchangeOrders(ctx, s)
}

// exchangeOrders brings origin s and this proxy up to date with each other. The next report or check retries a failure.
func (o *Origins) exchangeOrders(ctx context.Context, s *origin) {
	o.mu.Lock()
	hasNews, own, state := o.hasNews(s), o.orders, exchanged{s.ordersTag, o.revision}
	o.mu.Unlock()
	if !hasNews {
		return
	}
	theirs, err := s.daemon.ExchangeOrders(ctx, own)
	if err != nil && !wire.Final(err) {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	merged := o.orders.Merge(theirs)
	// Origins with different publish tokens sign differently, which is no news.
	isSame := func(a, b wire.Order) bool {
		a.Signature = b.Signature
		return a == b
	}
	isNews := !slices.EqualFunc(merged, o.orders, isSame)
	o.orders, s.exchanged, s.declined = merged, state, time.Time{}
	if !slices.EqualFunc(merged, theirs, isSame) {
		s.declined = time.Now() // it may yet be upgraded, or be given the right publish token
	}
	if isNews {
		o.revision++
		o.config.Withdraw(merged.Withdrawn())
	}
}
