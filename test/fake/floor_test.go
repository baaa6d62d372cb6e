package fake

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"patchcast/internal/fakenet"
	"patchcast/internal/suite"
	"patchcast/internal/video/units"
)

var floorFlag = flag.Uint64("floor", 12, "how many worlds to run under both Patchcast and plain HTTP")

// comparison is one scenario's result under both systems.
type comparison struct {
	seed             uint64
	patchcast, plain trial
}

// shortfall returns how many fewer viewers play smoothly under Patchcast.
func (c comparison) shortfall() int {
	return c.plain.count(experience.isSmooth) - c.patchcast.count(experience.isSmooth)
}

func (c comparison) String() string {
	return fmt.Sprintf("world %d: %d of %d are smooth and under plain HTTP %d; a link is offered %.2f and %.2f",
		c.seed, c.patchcast.count(experience.isSmooth), len(c.plain.viewers), c.plain.count(experience.isSmooth),
		c.patchcast.overload, c.plain.overload)
}

// Neither system may give a wrong byte, hang or throw a viewer out. The bound on the worlds in which plain HTTP does
// better only guards against a step back: docs/performance.md has the figures.
func TestAgainstPlainHTTP(t *testing.T) {
	suite.FullOnly(t)
	var all []comparison
	for seed := range *floorFlag {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			sc, err := drawScenario(seed)
			if err != nil {
				t.Fatal(err)
			}
			c := comparison{seed, try(t, sc, deployPatchcast), try(t, sc, deployPlain)}
			all = append(all, c)
			t.Log(sc)
			t.Log(c)
			for i, p := range sc.people {
				if err := c.plain.viewers[i].err; err != nil {
					t.Errorf("plain HTTP has failed viewer %d: %v", i, err)
				}
				if e := c.patchcast.viewers[i]; e.isThrownOut() {
					t.Errorf("viewer %d is thrown out. It %v", i, e)
				}
				if c.plain.viewers[i].isSmooth() && !c.patchcast.viewers[i].isSmooth() {
					t.Logf("only plain HTTP is smooth for %s at site %d at %v (browser: %v, own link: %v, %+v). Patchcast %v",
						p.film.id, p.site, p.arrives, p.isBrowser, p.line, p.habits, c.patchcast.viewers[i])
				}
			}
		})
	}
	if len(all) > 0 {
		t.Log(summarise(all))
	}
	worse := slices.DeleteFunc(slices.Clone(all), func(c comparison) bool { return c.shortfall() <= 0 })
	if len(worse) > 2+len(all)/8 { // the two are for chance, which counts in a run of few worlds
		t.Errorf("plain HTTP has more smooth viewers in %d of %d worlds", len(worse), len(all))
	}
}

func summarise(all []comparison) string {
	var text strings.Builder
	fmt.Fprintf(&text, "%d worlds\n%-50s %10s %10s\n", len(all), "", "Patchcast", "plain")
	row := func(name string, measure func(t, other trial) int) {
		var patchcast, plain int
		for _, c := range all {
			patchcast += measure(c.patchcast, c.plain)
			plain += measure(c.plain, c.patchcast)
		}
		fmt.Fprintf(&text, "%-50s %10d %10d\n", name, patchcast, plain)
	}
	viewers := func(name string, has func(experience) bool) {
		row(name, func(t, _ trial) int { return t.count(has) })
	}
	worlds := func(name string, has func(t, other trial) bool) {
		row(name, func(t, other trial) int {
			if has(t, other) {
				return 1
			}
			return 0
		})
	}
	row("megabytes offered to the sites' links", func(t, _ trial) int { return int(t.offered / 1e6) })
	viewers("viewers", func(experience) bool { return true })
	viewers("viewers who are smooth", experience.isSmooth)
	viewers("viewers who are refused", experience.isRefused)
	viewers("viewers who are thrown out", experience.isThrownOut)
	worlds("worlds where a link is offered 20% too much", func(t, _ trial) bool { return t.overload > 1.2 })
	const widest = 4
	for lead := 1; lead <= widest; lead++ {
		worlds(fmt.Sprint("worlds with a lead of at least ", lead), func(t, other trial) bool {
			return t.count(experience.isSmooth)-other.count(experience.isSmooth) >= lead
		})
	}

	worst := slices.MaxFunc(all, func(a, b comparison) int { return a.shortfall() - b.shortfall() })
	fmt.Fprintf(&text, "Patchcast is at its worst with seed %d, where %d fewer are smooth", worst.seed, worst.shortfall())
	return text.String()
}

// loneViewers returns a scenario with one site, where each viewer watches a different video.
func loneViewers(t *testing.T, line wobblyLine, count int, apart time.Duration, scenes ...scene) *scenario {
	sc := &scenario{scheme: schemes[0], lines: []wobblyLine{line}}
	for i := range count {
		f, err := newFilm(fmt.Sprint("v", i), uint64(i), scenes...)
		if err != nil {
			t.Fatal(err)
		}
		sc.films = append(sc.films, f)
		sc.people = append(sc.people, person{film: f, arrives: time.Duration(i) * apart})
	}
	return sc
}

// The comparison is worth only as much as its opponent. Real players ride out each of these links.
func TestPlainHTTPRidesOutTrouble(t *testing.T) {
	const s = time.Second
	shape := fakenet.Shape{Rate: 10e6, Queue: 125e3, Delay: 5 * time.Millisecond}
	troubles := map[string]trouble{
		"a dip":     {kind: dip, after: 20 * s, lasts: 5 * s, rate: 1e6},
		"a swing":   {kind: dip, after: 10 * s, lasts: 10 * s, period: 20 * s, rate: 3e6},
		"an outage": {kind: cutOff, after: 20 * s, lasts: 5 * s},
		"rivals":    {kind: rivals, after: 10 * s, lasts: 5 * s, period: 10 * s, downloads: 8},
	}
	for _, name := range suite.Keys(t, troubles) {
		t.Run(name, func(t *testing.T) {
			sc := loneViewers(t, wobblyLine{shape, troubles[name]}, 4, 2*s, scene{60 * s, 1e6})
			for i, e := range try(t, sc, deployPlain).viewers {
				if e.err != nil || e.stalled > 0 || e.waited > 2*s {
					t.Errorf("viewer %d %v", i, e)
				}
			}
		})
	}
}

func TestPlainHTTPStallsOnlyAsLongAsItMust(t *testing.T) {
	// The link takes 120 s to carry this minute of video, and a twentieth longer with headers.
	line := wobblyLine{shape: fakenet.Shape{Rate: 1e6, Queue: 30e3, Delay: time.Millisecond}}
	e := try(t, loneViewers(t, line, 1, 0, scene{time.Minute, 2e6}), deployPlain).viewers[0]
	if lost := (e.waited + e.stalled).Seconds(); e.err != nil || lost < 66 || lost > 72 {
		t.Errorf("the viewer %v; want 66 to 72 s in all", e)
	}
}

func TestPlainHTTPTakesOneCopyToASite(t *testing.T) {
	line := wobblyLine{shape: fakenet.Shape{Rate: 10e6, Queue: 500e3, Delay: time.Millisecond}}
	sc := loneViewers(t, line, 1, 0, scene{10 * time.Second, 400e3}, scene{10 * time.Second, 2e6})
	for _, arrives := range []time.Duration{0, 5 * time.Second, time.Minute} {
		sc.people = append(sc.people, person{film: sc.films[0], arrives: arrives})
	}
	const size units.Bytes = (10*400e3 + 10*2e6) / 8
	if got := try(t, sc, deployPlain).offered; got < size || got > size*11/10 {
		t.Errorf("the link was offered %v for a video of %v", got, size)
	}
}

// With no link to blame, any stall comes from how Patchcast follows a player's seeks, pauses and speed.
func TestPeopleDoNotStallOnWideLinks(t *testing.T) {
	suite.FullOnly(t)
	for seed := range *floorFlag / 2 {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			sc, err := drawScenario(seed)
			if err != nil {
				t.Fatal(err)
			}
			sc.freeze = nil
			for i := range sc.lines {
				sc.lines[i] = wobblyLine{shape: fakenet.Shape{Rate: 1e9, Queue: 1e6, Delay: 5 * time.Millisecond}}
			}
			for i := range sc.people {
				sc.people[i].line = nil
			}
			for i, e := range try(t, sc, deployPatchcast).viewers {
				if p := sc.people[i]; e.err != nil || e.stalled > 500*time.Millisecond {
					t.Errorf("under %s, the viewer of %s who does %+v (browser: %v) %v", sc.scheme, p.film.id, p.habits, p.isBrowser, e)
				}
			}
		})
	}
}
