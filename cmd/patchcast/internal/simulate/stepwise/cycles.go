package stepwise

import (
	"slices"

	"patchcast/allocation"
	"patchcast/internal/control"
	"patchcast/internal/schedule"
)

// cycles is the delivery of the schemes that use patches.
type cycles struct{ *world }

// cycle is one of the origin's cycles, with the LAN streams of the sites that are in it.
type cycle struct {
	*world
	film       *film
	next       int     // the cell that it sends next
	nextAt     float64 // and when
	threshold  float64
	suffixFrom int   // the origin multicasts from this cell on
	owner      *site // nil if every site may join
	members    []member
	viewers    []*viewer
}

// member is a site in a cycle.
type member struct {
	*shelf
	viewers int
}

func (cs cycles) bring(v *viewer) {
	if c := v.cycle; c != nil && v.Speed > 1 && v.next >= c.next { // it has overtaken the stream
		cs.stop(v)
	}
	if v.cycle == nil && v.next >= v.postponedTo {
		cs.join(v)
	}
	if c := v.cycle; c == nil || v.next < v.streamFrom {
		cs.fetch(v.shelf, v.next)
	} else if c.next <= v.next { // the cycle's own step is later in this slot of the agenda
		c.send()
	}
}

// join puts a viewer in the nearest cycle that is within its threshold, or else opens one. A fast viewer opens none.
func (cs cycles) join(v *viewer) {
	f, from := v.film, max(v.next, v.settled)
	var best *cycle
	for _, c := range f.cycles {
		gap := float64(c.next-from)*f.cellSeconds - (c.nextAt - cs.now)
		isBehind := c.next < from || v.Speed > 1 && c.next == from
		isOpen := c.owner == v.site || c.indexOf(v.shelf) >= 0 || c.owner == nil && cs.isShared(v, from)
		if isBehind || gap > c.threshold || !isOpen {
			continue
		}
		// A proxy looks among its own streams before it asks the origin.
		isOwn, bestIsOwn := c.indexOf(v.shelf) >= 0, best != nil && best.indexOf(v.shelf) >= 0
		if best == nil || isOwn && !bestIsOwn || isOwn == bestIsOwn && c.next < best.next {
			best = c
		}
	}
	switch {
	case best != nil:
		best.add(v)
	case v.Speed > 1 || from >= f.cells:
		v.postponedTo = f.cells
	default:
		cs.open(v, from).add(v)
	}
}

// isShared reports whether a viewer's site would be in the same cycles as other sites.
func (cs cycles) isShared(v *viewer, from int) bool {
	return cs.Problem.Scheme != allocation.Unicast && (cs.loop == nil || v.reach(from) < v.film.cells)
}

func (cs cycles) open(v *viewer, from int) *cycle {
	f := v.film
	c := &cycle{world: cs.world, film: f, next: from, nextAt: cs.now, suffixFrom: v.reach(from)}
	if !cs.isShared(v, from) {
		c.owner = v.site
	}
	if cs.loop != nil {
		c.threshold = cs.loop.threshold(v.shelf, from)
	} else {
		c.threshold = cs.Plan.Videos[f.index].ThresholdSeconds[v.site.index]
	}
	f.cycles = append(f.cycles, c)
	cs.agenda.add(c.nextAt, c)
	return c
}

func (c *cycle) indexOf(s *shelf) int {
	return slices.IndexFunc(c.members, func(m member) bool { return m.shelf == s })
}

func (c *cycle) add(v *viewer) {
	i := c.indexOf(v.shelf)
	if i < 0 {
		i, c.members = len(c.members), append(c.members, member{shelf: v.shelf})
	}
	c.members[i].viewers++
	c.viewers = append(c.viewers, v)
	v.cycle, v.streamFrom = c, c.next
	// A patch is rounded to the nearest cell. Rounding it up would add half a cell for every latecomer.
	if c.nextAt-c.now > c.film.cellSeconds/2 && c.next > max(v.next, v.settled) {
		v.streamFrom--
	}
}

func (cs cycles) stop(v *viewer) {
	c := v.cycle
	if c == nil {
		return
	}
	for cell := v.streamFrom; cell < c.next; cell++ {
		v.has[cell] = true
	}
	v.cycle = nil
	c.viewers = slices.DeleteFunc(c.viewers, func(other *viewer) bool { return other == v })
	i := c.indexOf(v.shelf)
	if c.members[i].viewers--; c.members[i].viewers == 0 {
		c.members = slices.Delete(c.members, i, i+1)
	}
	if len(c.viewers) == 0 {
		c.film.cycles = slices.DeleteFunc(c.film.cycles, func(other *cycle) bool { return other == c })
	}
}

func (c *cycle) step() {
	if len(c.viewers) == 1 {
		// A viewer who is alone in a cycle leaves it if it is far ahead, or brings what the viewer has.
		v := c.viewers[0]
		isFarAhead := float64(c.next-v.next)*c.film.cellSeconds > schedule.MaxLoneLead.Seconds()
		if c.next < c.film.cells && (isFarAhead || v.has[c.next]) {
			v.postponedTo = c.next
			c.delivery.stop(v)
		}
	}
	if len(c.viewers) > 0 && c.next < c.film.cells && c.nextAt <= c.now {
		// A viewer who is in step and has come to its end would stop in this same slot.
		if v := c.viewers[0]; len(c.viewers) > 1 || c.next < v.end || c.next > v.next {
			c.send()
		} else {
			c.nextAt += c.film.cellSeconds
		}
	}
	if len(c.viewers) > 0 && c.next < c.film.cells {
		c.agenda.add(c.nextAt, c)
	}
}

// send multicasts the next cell on the LAN of each site in the cycle.
func (c *cycle) send() {
	lacking := 0.0
	for _, m := range c.members {
		if c.sendOnLAN(m.shelf, c.next) {
			lacking++
		}
	}
	switch model, size := c.Problem.Model, c.film.cellBytes; {
	case lacking == 0 || c.next < c.suffixFrom || model.Scheme == allocation.Unicast:
		c.unicastOnWAN(lacking * size)
	case model.Scheme == allocation.Baseline:
		c.multicastOnWAN(size, control.MulticastPrice(model, float64(len(c.sites))))
	default:
		c.multicastOnWAN(size, control.MulticastPrice(model, lacking))
	}
	c.next++
	c.nextAt += c.film.cellSeconds
}
