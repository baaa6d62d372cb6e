package receive

import (
	"context"
	"maps"
	"strings"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/wire/upstream"
)

// guardLink trips the playback's breakers while the viewer's own link is too short for multicast, until ctx ends. That
// is so if the link loses heavily, or if a stream leaves too little of it for what the player needs first.
func (p *Playback) guardLink(ctx context.Context, config PlaybackConfig) {
	var meter Meter
	told := make(map[string]time.Time) // when each kind of notice was last given
	for wait.For(ctx, MeterInterval) {
		from := config.Upstream
		roundTrips := from.Daemon().RoundTrips()
		isBehind, isUrgent := p.receiver.lag(upstream.StuckTime(roundTrips.Base))
		if p.live != nil && !isBehind {
			isBehind, _ = p.live.lag(upstream.StuckTime(roundTrips.Base))
		}
		meter.Observe(config.Source.Totals(), isUrgent, time.Now())
		if meter.IsShort() {
			// A response with data may have waited for the origin, so only a ping measures the viewer's own link.
			roundTrips.Current = ping(ctx, from.Daemon())
		}

		isShort := meter.LosesHeavily() || meter.IsShort() && meter.IsCongested(roundTrips)
		for _, b := range p.breakers {
			if isShort {
				b.Trip()
			} else if !isBehind {
				b.Reset()
			}
		}

		if notice := config.Source.Notice(); notice != "" {
			kind, _, _ := strings.Cut(notice, ",") // what follows has figures that keep changing
			if time.Since(told[kind]) > upstream.RetryTimeout {
				config.Log.Warn(notice, "video", p.video.ID)
			}
			told[kind] = time.Now()
			maps.DeleteFunc(told, func(_ string, at time.Time) bool { return time.Since(at) > upstream.RetryTimeout })
		}
	}
}

// ping returns the round-trip time to d, or MeterInterval if it is longer than that.
func ping(ctx context.Context, d *upstream.Daemon) time.Duration {
	ctx, cancel := context.WithTimeout(ctx, MeterInterval)
	defer cancel()
	began := time.Now()
	_ = d.Ping(ctx) // a failure shows in the time
	return time.Since(began)
}

// lag reports whether a request has been under way for longer than limit, and whether the player will soon need what it
// brings. Requests that wait for a late stream do not count.
func (r *Receiver) lag(limit time.Duration) (isBehind, isUrgent bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	need := r.reception.Need()
	for _, q := range r.requests {
		isRepair := q.count == &r.counts.Repair
		if len(q.pending) == 0 || time.Since(q.assigned) <= limit || isRepair && !r.reception.Hears(time.Now()) {
			continue
		}
		isBehind = true
		if next := q.pending[0].From; next >= need.Packets.From && !need.Packets.Empty() {
			isUrgent = isUrgent || time.Until(need.Due(next))+need.Reserved(next)+video.InHand < upstream.UrgentWithin
		}
	}
	return isBehind, isUrgent
}
