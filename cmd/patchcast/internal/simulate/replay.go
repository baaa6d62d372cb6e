package simulate

import (
	"time"

	"patchcast/allocation"
	"patchcast/cmd/patchcast/internal/simulate/stepwise"
	"patchcast/internal/control"
	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

// site is one proxy's prefix and threshold for one video.
type site struct {
	prefix    units.Bytes
	threshold time.Duration
}

// replay runs one video's requests through the schedule, for proxies that share cycles, and adds up the traffic.
type replay struct {
	video   video.Manifest
	margins schedule.Margins
	reserve schedule.Reserve
	counted stepwise.Window
	// multicastCost returns the cost, in unicasts, of a multicast to the given number of proxies.
	multicastCost func(members int) float64
	// closed is called at the end of each cycle with its traffic, its opening time, and the next cycle's opening time.
	closed func(sent Traffic, opened, next float64)

	opened float64 // when the current cycle opened, in seconds
	cycle  schedule.Cycle
	suffix schedule.Stream
	locals map[int]schedule.Stream // each proxy's LAN stream; empty between cycles
	sent   Traffic
}

// epoch is the opening time given to every cycle. The schedule needs only the time since the cycle opened. Absolute
// times would not work, because requests for a rare video can be further apart than a time.Duration can hold.
var epoch = time.Unix(0, 0)

// groupCost returns the replay.multicastCost function for a network with the given number of proxies.
func groupCost(model allocation.Model, proxies int) func(int) float64 {
	if model.Scheme != allocation.Baseline {
		return func(members int) float64 { return control.MulticastPrice(model, float64(members)) }
	}
	return func(members int) float64 {
		return float64(min(1, members)) * control.MulticastPrice(model, float64(proxies))
	}
}

// request simulates how the origin, a proxy and a viewer handle one request. Calls must be in order of time.
func (r *replay) request(at float64, proxy int, s site) {
	now := epoch.Add(units.Seconds(at - r.opened))
	if len(r.locals) == 0 || !r.cycle.Admits(now) {
		r.close(at)
		r.opened, now = at, epoch
		r.cycle = schedule.Cycle{
			Video: r.video, Opened: now, Threshold: s.threshold, Margins: r.margins, Reserve: r.reserve,
		}
		r.suffix = r.cycle.Suffix(s.prefix)
	}
	beyondPrefix := span.Of(video.PacketsIn(s.prefix), r.video.Packets())

	local, ok := r.locals[proxy]
	if !ok {
		members := len(r.locals)
		local = r.cycle.Local(now)
		r.locals[proxy] = local
		joined := r.margins.Joining(r.suffix, now)
		if members == 0 {
			r.sent.OriginMulticast += r.bytes(r.suffix, r.suffix.Packets)
		}
		r.sent.Joins++
		r.sent.WANMulticast += (r.multicastCost(members+1) - r.multicastCost(members)) * r.bytes(joined, joined.Packets)
		relaying := r.cycle.Relaying().From(local.Packets.From)
		r.sent.WANUnicast += r.bytes(relaying, r.patch(relaying, joined).Clip(beyondPrefix))
		r.sent.LANMulticast += r.bytes(local, local.Packets)
	}

	need := schedule.Reserving(r.video, 0, now, r.reserve)
	patch := r.patch(need, r.margins.Joining(local, now))
	r.sent.Requests++
	r.sent.LANUnicast += r.bytes(need, patch)
	r.sent.WANUnicast += r.bytes(need, patch.Clip(beyondPrefix))
}

// patch returns the packets that a receiver must fetch by unicast, because stream does not deliver them.
func (r *replay) patch(need, stream schedule.Stream) span.Span[video.Packet] {
	reception := schedule.NewReception(r.video, need)
	reception.Follow(stream)
	return reception.Patch(need.End())
}

// bytes returns how much is counted of some packets, which are sent on the schedule s.
func (r *replay) bytes(s schedule.Stream, packets span.Span[video.Packet]) float64 {
	return float64(r.video.PacketBytes(packets.Clip(dueWithin(r.counted, s, r.opened))).Len())
}

// dueWithin returns the packets of s that are due in a window. On the window's clock, the epoch is at the second
// called zero.
func dueWithin(w stepwise.Window, s schedule.Stream, zero float64) span.Span[video.Packet] {
	if w == (stepwise.Window{}) {
		return s.Packets
	}
	return span.Of(s.Next(epoch.Add(units.Seconds(w.From-zero))), s.Next(epoch.Add(units.Seconds(w.Until-zero))))
}

// close ends the current cycle, if there is one. next is the time at which the next cycle opens.
func (r *replay) close(next float64) {
	if len(r.locals) > 0 {
		r.closed(r.sent, r.opened, next)
	}
	if r.locals == nil {
		r.locals = make(map[int]schedule.Stream)
	}
	clear(r.locals)
	r.sent = Traffic{}
}
