package simulate

import (
	"maps"
	"slices"
	"time"

	"patchcast/allocation"
	"patchcast/internal/receive"
	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

// predictedProxy models a proxy under the merge scheme with a real proxy's timing: it requests blocks before they are
// needed, and buffers each block briefly.
type predictedProxy struct {
	merge.Member
	lan         *merge.Scheduler
	viewers     []*predictedViewer
	prefix      units.Bytes
	asked       map[video.Block]bool
	window      map[video.Block]bufferedBlock
	nextRequest time.Duration // when the proxy next requests blocks from the origin
	lastRequest time.Duration // when the proxy last requested blocks
}

// predictedViewer models a viewer as it moves through the bands.
type predictedViewer struct {
	merge.Member
	need       schedule.Stream
	bandPlan   *receive.BandPlan
	has        span.Set[video.Block]
	nextUpdate time.Duration // when the viewer next re-evaluates its bands
}

type bufferedBlock struct{ completeAt, used time.Duration }

// mergePredictor simulates the origin and the proxies in fixed time steps, using the video's real blocks.
type mergePredictor struct {
	allocation.Model
	video              video.Manifest
	reserve            schedule.Reserve
	origin             *merge.Scheduler
	proxies            []*predictedProxy // an entry is nil while that proxy has no viewers
	multicast, unicast units.Bytes       // sent in this step
}

func (d Deployment) predictMerge(
	model allocation.Model,
	m video.Manifest,
	sites []site,
	requests []Request,
) (multicast, unicast float64) {
	const tick = 20 * time.Millisecond
	p := &mergePredictor{Model: model, video: m, reserve: d.reserve(m), proxies: make([]*predictedProxy, len(sites))}
	p.origin = merge.For(m)
	for now := time.Duration(0); len(requests) > 0 || p.isBusy(); now += tick {
		if !p.isBusy() {
			now = max(now, units.Seconds(requests[0].Seconds))
		}
		for ; len(requests) > 0 && units.Seconds(requests[0].Seconds) <= now; requests = requests[1:] {
			p.arrive(now, requests[0].Proxy, sites[requests[0].Proxy])
		}
		p.step(now)
		if d.Counted.Contains(now.Seconds()) {
			multicast, unicast = multicast+float64(p.multicast), unicast+float64(p.unicast)
		}
		p.multicast, p.unicast = 0, 0
	}
	return multicast, unicast
}

func (p *mergePredictor) isBusy() bool {
	return slices.ContainsFunc(p.proxies, func(r *predictedProxy) bool { return r != nil })
}

func (p *mergePredictor) arrive(now time.Duration, k int, s site) {
	m := p.video
	if p.proxies[k] == nil {
		p.proxies[k] = &predictedProxy{
			lan:         merge.For(m),
			prefix:      s.prefix,
			window:      make(map[video.Block]bufferedBlock),
			nextRequest: now,
			lastRequest: now,
		}
	}
	r := p.proxies[k]
	r.Newest = now
	arrived := epoch.Add(now)
	need := schedule.Reserving(m, 0, arrived, p.reserve)
	p.unicast += max(0, min(schedule.FirstWanted(m, need, arrived).Offset(), m.Size)-s.prefix)
	bandPlan := receive.NewBandPlan(m, r.lan.Bands(), need, 0, arrived)
	r.viewers = append(r.viewers, &predictedViewer{need: need, bandPlan: bandPlan})
}

// updateBands updates the bands and requests of each of r's viewers, and removes the viewers that have finished. It
// reports whether any viewer remains.
func (p *mergePredictor) updateBands(r *predictedProxy, now time.Duration) bool {
	r.viewers = slices.DeleteFunc(r.viewers, func(v *predictedViewer) bool {
		if now < v.nextUpdate {
			return false
		}
		lacked := func(blocks merge.Blocks) []merge.Blocks { return slices.Collect(v.has.Missing(blocks)) }
		update := v.bandPlan.Next(v.need, lacked, epoch.Add(now))
		v.nextUpdate = update.Look.Sub(epoch)
		r.lan.Hear(&v.Member, now, false, update.Wants.Bands...)
		var wants []merge.Want
		for _, w := range update.Wants.Wants {
			wants = append(wants, merge.Want{Blocks: span.Of(w.From, w.To), Due: now + w.DueIn.Duration()})
		}
		if len(wants) > 0 {
			r.lan.Add(&v.Member, now, now, wants...)
			r.nextRequest = min(r.nextRequest, r.lastRequest+schedule.MergeMinInterval)
		}
		return len(update.Wants.Bands) == 0
	})
	return len(r.viewers) > 0
}

// deliver gives block b to the viewers who listen to its band.
func (r *predictedProxy) deliver(b video.Block) {
	for _, v := range r.viewers {
		if v.Hears(r.lan.Bands().Of(b)) {
			v.has.Add(span.Of(b, b+1))
		}
	}
}

func (p *mergePredictor) has(r *predictedProxy, b video.Block, now time.Duration) bool {
	block, ok := r.window[b]
	return p.video.BlockBytes(b).To <= r.prefix || ok && block.completeAt <= now
}

func (p *mergePredictor) step(now time.Duration) {
	for k, r := range p.proxies {
		if r == nil {
			continue
		}
		if !p.updateBands(r, now) {
			p.origin.Leave(&r.Member, now)
			p.proxies[k] = nil
			continue
		}
		if now >= r.nextRequest {
			p.requestBlocks(r, now)
		}
		started, _ := r.lan.Take(now, func(b video.Block) bool { return p.has(r, b, now) })
		for _, d := range started {
			r.deliver(d.Block)
		}
	}
	started, _ := p.origin.Take(now, func(video.Block) bool { return true })
	for _, d := range started {
		p.multicast += p.video.BlockBytes(d.Block).Len()
		for _, r := range p.proxies {
			if r == nil || !r.Hears(p.origin.Bands().Of(d.Block)) || p.video.BlockBytes(d.Block).To <= r.prefix {
				continue
			}
			completeAt := now + p.video.Rate.Time(p.video.BlockSize)
			if p.has(r, d.Block, now) {
				completeAt = now
			}
			r.window[d.Block] = bufferedBlock{completeAt, max(completeAt, r.window[d.Block].used)}
			if r.lan.Offer(d.Block, completeAt) {
				r.deliver(d.Block)
			}
		}
	}
}

func (p *mergePredictor) requestBlocks(r *predictedProxy, now time.Duration) {
	m := p.video
	since := now - m.Rate.Time(m.BlockSize) - schedule.RealMargins().Join
	r.nextRequest = now + schedule.MergeAskInterval
	r.lastRequest = now
	r.Floor = max(r.lan.Earliest(now), m.BlockAt(r.prefix))
	bands := p.origin.Bands()
	isCached := func(band merge.Band) bool { return bands[band+1] <= m.BlockAt(r.prefix) }
	p.origin.Hear(&r.Member, now, false, slices.DeleteFunc(r.lan.Heard(), isCached)...)
	p.origin.Forget(&r.Member, now)
	var wants []merge.Want
	asked := make(map[video.Block]bool)
	for _, d := range r.lan.Upcoming(now + merge.Horizon) {
		block, coming := r.window[d.Block]
		// Count the block as in use until the proxy's next request, so that it is still buffered then.
		used := now + schedule.MergeAskInterval
		start := merge.Due{Block: d.Block, At: d.At - schedule.MergeLead(m, 0)}
		tooLateToAsk := !r.asked[d.Block] && start.At < now
		multicastCost := p.MergeReach(float64(p.origin.Listeners(bands.Of(d.Block))))
		switch {
		case coming:
			r.window[d.Block] = bufferedBlock{block.completeAt, used}
		case p.has(r, d.Block, now):
		case tooLateToAsk || p.origin.ByUnicast(&r.Member, start, since, multicastCost):
			r.window[d.Block] = bufferedBlock{now, used}
			p.unicast += m.BlockBytes(d.Block).Len()
		default:
			asked[d.Block] = true
			wants = append(wants, merge.Want{Blocks: span.Of(d.Block, d.Block+1), Due: start.At})
		}
	}
	r.asked = asked
	p.origin.Add(&r.Member, now, since, wants...)
	maps.DeleteFunc(r.window, func(_ video.Block, block bufferedBlock) bool {
		return now-block.used > schedule.MergeRetention
	})
}
