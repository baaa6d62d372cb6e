package stepwise

import (
	"math"
	"slices"

	"patchcast/internal/control"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/video/units"
)

// merges is the delivery of the merge scheme. A cell is multicast on a LAN when a viewer needs it, and every viewer
// there who hears its band keeps it.
type merges struct{ *world }

func newMerges(w *world) merges {
	for i, m := range control.Manifests(w.Problem) {
		f, bands := w.videos[i], merge.BandsOf(m)
		for cell := range f.cells {
			middle := units.Bytes((float64(cell) + 0.5) * f.cellBytes)
			f.bandOf = append(f.bandOf, int(bands.Of(m.BlockAt(middle))))
		}
	}
	return merges{w}
}

func (ms merges) bring(v *viewer) {
	f, cell := v.film, v.next
	if v.sentAt == nil {
		v.sentAt = slices.Repeat([]float64{math.Inf(-1)}, f.cells)
	}
	if v.heardSince == nil {
		v.heardSince = slices.Repeat([]float64{math.Inf(1)}, f.bandOf[f.cells-1]+1)
	}
	last := min(f.bandOf[cell]+merge.MaxWidth, len(v.heardSince)) - 1
	for band := last; band >= f.bandOf[cell] && math.IsInf(v.heardSince[band], 1); band-- {
		v.heardSince[band] = ms.now
	}
	switch {
	case v.hasHeard(cell):
	case v.Speed > 1: // it asks the stream for nothing
		ms.fetch(v.shelf, cell)
	default:
		v.sentAt[cell] = ms.now
		if ms.sendOnLAN(v.shelf, cell) {
			ms.askOrigin(v.shelf, cell)
		}
	}
}

// hasHeard reports whether a cell has been multicast while the viewer heard its band.
func (v *viewer) hasHeard(cell int) bool { return v.sentAt[cell] >= v.heardSince[v.film.bandOf[cell]] }

// hears reports whether the viewer is in the band of a cell now.
func (v *viewer) hears(cell int) bool {
	f := v.film
	return v.heardSince != nil && v.next < f.cells && f.bandOf[v.next] <= f.bandOf[cell] &&
		!math.IsInf(v.heardSince[f.bandOf[cell]], 1)
}

// askOrigin brings a cell to a site that lacks it: by multicast if that serves enough of the sites that hear its band,
// and otherwise by unicast.
func (ms merges) askOrigin(asker *shelf, cell int) {
	f := asker.film
	bandEnd, _ := slices.BinarySearch(f.bandOf, f.bandOf[cell]+1)
	hears := func(v *viewer) bool { return v.hears(cell) }
	lacks := func(v *viewer) bool { return v.hears(cell) && v.next <= cell && !v.has[cell] && !v.hasHeard(cell) }

	var listeners, served []*shelf
	for _, s := range f.at {
		if s == asker || len(s.viewers) == 0 || s.reach(cell) >= bandEnd || !slices.ContainsFunc(s.viewers, hears) {
			continue
		}
		listeners = append(listeners, s)
		if !s.held[cell] && slices.ContainsFunc(s.viewers, lacks) {
			served = append(served, s)
		}
	}
	cost := ms.Problem.MergeReach(float64(1 + len(listeners)))
	if float64(1+len(served)) < cost {
		ms.unicastOnWAN(f.cellBytes)
		return
	}
	ms.multicastOnWAN(f.cellBytes, cost)
	for _, s := range listeners {
		if slices.Contains(served, s) { // its proxy relays the cell at once
			s.sentAt[cell] = ms.now
			ms.sendOnLAN(s, cell)
		} else if !s.held[cell] {
			s.site.cache.offer(s, cell)
		}
	}
}

func (merges) stop(v *viewer) {
	for cell := v.next; cell < v.film.cells && v.heardSince != nil; cell++ {
		v.has[cell] = v.has[cell] || v.hasHeard(cell)
	}
	v.heardSince = nil
}
