package origin

import (
	"sync"
	"time"

	"patchcast/allocation"
	"patchcast/internal/control"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// meter sums the traffic of the origin and its proxies, to compare the measured cost with the plan's prediction.
type meter struct {
	model allocation.Model
	sent  func() wire.Sent // returns the origin's own byte counts

	mu                   sync.Mutex // guards the fields below
	plain                units.Bytes
	current, periodStart usage
	since                time.Time
	cost                 *wire.Cost
}

type usage struct {
	sent       wire.Sent
	lan, heard units.Bytes
}

// add accumulates the difference between two consecutive reports from one proxy. A proxy's counters reset when it
// restarts, so a negative difference counts as zero.
func (m *meter) add(before, after wire.Activity) {
	increase := func(before, after units.Bytes) units.Bytes { return max(0, min(after-before, 1<<40)) }
	m.mu.Lock()
	defer m.mu.Unlock()
	m.plain += increase(before.Plain, after.Plain)
	m.current.lan += increase(before.Sent.Total(), after.Sent.Total())
	m.current.heard += increase(before.Heard, after.Heard)
}

// endPeriod ends the current measurement period and starts the next. If stream, the rate of one stream, is known, it
// computes the period's cost in units of that rate.
func (m *meter) endPeriod(predicted float64, stream units.Rate) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.current.sent = m.sent()
	if stream > 0 {
		multicast := float64(m.current.sent.Multicast - m.periodStart.sent.Multicast)
		members := max(1, float64(m.current.heard-m.periodStart.heard)/max(1, multicast))
		reach := control.MulticastPrice(m.model, members)
		unicast := float64(m.current.sent.Unicast - m.periodStart.sent.Unicast)
		lan := float64(m.current.lan - m.periodStart.lan)
		bytes := reach*multicast + unicast + m.model.LANCost*lan
		m.cost = &wire.Cost{Predicted: predicted, Measured: bytes / float64(max(1, stream.In(time.Since(m.since))))}
	}
	m.periodStart, m.since = m.current, time.Now()
}

func (m *meter) read() (plain, lan units.Bytes, cost *wire.Cost) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.plain, m.current.lan, m.cost
}
