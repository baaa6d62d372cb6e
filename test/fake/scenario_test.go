package fake

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"patchcast/allocation"
	"patchcast/internal/fakenet"
	"patchcast/internal/habits"
	"patchcast/internal/video/units"
)

// scenario describes a world: its links, videos and people. The same one can be run under Patchcast and plain HTTP.
type scenario struct {
	scheme     allocation.Scheme
	films      []*film // the stored videos
	event      *film   // nil if there is none
	lines      []wobblyLine
	people     []person
	freeze     *freeze      // nil if the daemons never stand still
	afterwards func(*world) // if set, it is called once the last viewer has left
}

// freeze is a daemon that stands still from time to time.
type freeze struct {
	isOrigin      bool // otherwise it is the first site's proxy or cache
	lasts, period time.Duration
}

// wobblyLine is a link, and the trouble that it has from time to time.
type wobblyLine struct {
	shape   fakenet.Shape
	trouble trouble
}

// trouble first begins after a time, and lasts for a time. It begins again every period, unless that is zero.
type trouble struct {
	kind                 troubleKind
	after, lasts, period time.Duration
	rate                 units.Rate // what the link falls to in a dip
	downloads            int        // how many rivals there are
}

type troubleKind int

const (
	calm troubleKind = iota
	dip
	cutOff
	rivals
)

// person is one viewer.
type person struct {
	site      int // an index of scenario.lines
	film      *film
	arrives   time.Duration
	isBrowser bool
	habits    habits.Viewing // with no stretches, the viewer watches from start to end
	line      *wobblyLine    // the viewer's own link to the LAN, or nil if that is perfect
}

func (sc *scenario) film(id string) *film {
	if sc.event != nil && sc.event.id == id {
		return sc.event
	}
	return sc.films[slices.IndexFunc(sc.films, func(f *film) bool { return f.id == id })]
}

func (sc *scenario) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%v, %d videos", sc.scheme, len(sc.films))
	if sc.event != nil {
		text.WriteString(" and an event")
	}
	if sc.freeze != nil {
		fmt.Fprintf(&text, ", a daemon stands still: %+v", *sc.freeze)
	}
	for i, line := range sc.lines {
		fmt.Fprintf(&text, "\n  site %d: %v", i, line)
	}
	return text.String()
}

func (l wobblyLine) String() string {
	limiter := "queue"
	if l.shape.Policer {
		limiter = "policer"
	}
	return fmt.Sprintf("%v, a %s of %v, %v each way, %.1f%% loss, %v",
		l.shape.Rate, limiter, l.shape.Queue, l.shape.Delay, 100*l.shape.Loss, l.trouble)
}

func (t trouble) String() string {
	var text string
	switch t.kind {
	case calm:
		return "no trouble"
	case dip:
		text = fmt.Sprint("a dip to ", t.rate)
	case cutOff:
		text = "an outage"
	case rivals:
		text = fmt.Sprint(t.downloads, " rival downloads")
	}
	text += fmt.Sprintf(" at %v for %v", t.after, t.lasts)
	if t.period > 0 {
		text += fmt.Sprint(", every ", t.period)
	}
	return text
}

// dice draws the parts of a scenario.
type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// spread draws a number whose logarithm is uniform, so that small and large values are both common.
func (d dice) spread(low, high float64) float64 { return low * math.Pow(high/low, d.Float64()) }

func (d dice) seconds(low, high int) time.Duration {
	return time.Duration(low+d.IntN(high-low+1)) * time.Second
}

// drawScenario returns the same scenario whenever it is given the same seed.
func drawScenario(seed uint64) (*scenario, error) {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	sc := &scenario{scheme: schemes[seed%uint64(len(schemes))]}
	for i := range 1 + d.IntN(6) {
		f, err := newFilm(fmt.Sprint("v", i), uint64(i), d.scenes()...)
		if err != nil {
			return nil, err
		}
		sc.films = append(sc.films, f)
	}
	if d.oneIn(3) {
		var err error
		sc.event, err = newFilm("event", 100, scene{d.seconds(60, 100), units.Rate(d.spread(1e6, 3e6))})
		if err != nil {
			return nil, err
		}
	}
	for range 1 + d.IntN(2) {
		sc.lines = append(sc.lines, d.line(2e6, 40e6))
	}
	for range 4 + d.IntN(9) {
		sc.people = append(sc.people, d.person(sc))
	}
	for i, p := range sc.people {
		sc.people[i].isBrowser = p.isBrowser || p.film == sc.event && d.oneIn(3)
	}
	if d.oneIn(5) {
		sc.freeze = &freeze{isOrigin: d.oneIn(2), lasts: seconds(d.spread(0.5, 3)).Round(time.Millisecond)}
		sc.freeze.period = sc.freeze.lasts + d.seconds(1, 20)
	}
	for i, p := range sc.people {
		if p.film != sc.event {
			sc.people[i].habits = habits.People.Draw(d.Rand, p.film.length().Seconds())
		}
	}
	return sc, nil
}

func (d dice) scenes() (scenes []scene) {
	length := d.seconds(60, 120)
	if d.oneIn(2) {
		return []scene{{length, units.Rate(d.spread(500e3, 2e6))}}
	}
	for length > 0 {
		s := scene{min(length, d.seconds(4, 40)), units.Rate(d.spread(300e3, 3e6))}
		scenes = append(scenes, s)
		length -= s.length
	}
	return scenes
}

func (d dice) person(sc *scenario) person {
	p := person{site: d.IntN(len(sc.lines)), arrives: d.seconds(2, 40), film: sc.event}
	if sc.event == nil || d.oneIn(2) {
		p.film = sc.films[d.IntN(len(sc.films))]
		p.isBrowser = d.oneIn(3)
	}
	if d.oneIn(5) {
		p.line = new(d.line(4e6, 40e6))
	}
	return p
}

func (d dice) line(slowest, fastest float64) wobblyLine {
	shape := fakenet.Shape{
		Rate:    units.Rate(d.spread(slowest, fastest)),
		Queue:   units.Bytes(d.spread(4500, 500e3)),
		Policer: d.oneIn(6),
		Delay:   seconds(d.spread(0.001, 0.04)).Round(time.Millisecond),
	}
	if d.oneIn(4) {
		shape.Loss = d.spread(0.001, 0.03)
	}

	t := trouble{kind: []troubleKind{calm, dip, dip, cutOff, rivals}[d.IntN(5)]}
	if t.kind == calm {
		return wobblyLine{shape, t}
	}
	t.after, t.lasts = d.seconds(5, 50), d.seconds(1, 10)
	if t.kind != cutOff && d.oneIn(2) {
		t.period = t.lasts + d.seconds(5, 20)
	}
	switch t.kind {
	case dip:
		t.rate = units.Rate(float64(shape.Rate) * d.spread(0.1, 0.5))
	case rivals:
		t.downloads = 1 + d.IntN(8)
	case calm, cutOff:
	}
	return wobblyLine{shape, t}
}
