package fake

import (
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/suite"
	"patchcast/proxy"
)

func TestTheReserveRidesOutFiveSeconds(t *testing.T) {
	suite.FullOnly(t)
	const outage = 5 * time.Second
	away := func(d *daemon, start func()) {
		d.stop()
		time.Sleep(outage)
		start()
	}
	eachScheme(t, func(w *world) {
		w.config.Prefix, w.config.Threshold = new(time.Duration(0)), new(5*time.Minute)
		w.addVideo("v", 600)
		w.startOrigin()
		l := w.siteBehind(fakenet.Shape{Delay: 5 * time.Millisecond}, 1)
		inStream, streamPort := l.clientBehind(fakenet.Shape{}, 1)
		inPatch, patchPort := l.clientBehind(fakenet.Shape{}, 2)
		first := w.follow(inStream, "v", 0, 220)
		second := w.follow(inPatch, "v", 80, 140)

		time.Sleep(140 * time.Second)
		for _, fault := range []func(){
			func() { streamPort.Cut(outage); patchPort.Cut(outage); time.Sleep(outage) },
			func() { l.port.Cut(outage); time.Sleep(outage) },
			func() { away(l.daemon, l.start) },
			func() { away(w.origin, w.startOrigin) },
		} {
			fault()
			time.Sleep(12 * time.Second)
		}
		w.plays("the viewer in the stream", first())
		w.plays("the viewer in a patch", second())
	})
}

func TestTheReserveIsSharedAndDelaysNoStart(t *testing.T) {
	for name, c := range map[string]struct {
		memory                            int64
		after, inHand, firstPatch, lateBy float64
	}{
		"quick": {memory: 64 << 20, after: 5, inHand: 10, firstPatch: 2.2, lateBy: 9},
		// On a fixed schedule, a site with no memory keeps to the paper's traffic.
		"slow": {after: 70, inHand: 3, firstPatch: 1.6, lateBy: 0.5},
	} {
		t.Run(name, func(t *testing.T) {
			eachScheme(t, func(w *world) {
				w.config.Prefix = new(time.Duration(0))
				if c.memory == 0 {
					w.config.Threshold = new(time.Minute)
				}
				w.addVideo("v", 180)
				w.startOrigin()
				a := w.site("a", func(config *proxy.Config) { config.MemoryBytes = c.memory })
				first := a.play(client.Options{})
				time.Sleep(10 * time.Second)
				second, alone := a.play(client.Options{}), a.play(client.Options{NoMulticast: true})
				time.Sleep(seconds(c.after))
				for _, viewing := range []*client.Viewing{first, second, alone} {
					_, inHand := viewing.Position()
					ahead := 0.0
					if viewing == second && c.after > 10 { // it has also buffered 10 s of the stream
						ahead = 10
					}
					w.between("seconds in hand", inHand.Seconds()-ahead, c.inHand-0.5, c.inHand+0.7)
					w.between("seconds to start", viewing.Report().StartupSeconds, 0, 0.001)
				}
				w.between("seconds patched for the first viewer", inSeconds(first.Report().PatchBytes), 1, c.firstPatch)
				w.between("seconds patched for the second", inSeconds(second.Report().PatchBytes), 1, 11.7+c.lateBy)
				if received := a.status().Received; c.memory > 0 {
					played := 10 + c.after + c.inHand
					w.between("seconds taken from the WAN", inSeconds(received.Multicast+received.Unicast), played-1, played+3)
				}
			})
		})
	}
}

func TestUnderAFixedThresholdOnlyTheRelayRunsAhead(t *testing.T) {
	eachPatching(t, func(w *world) {
		w.config.Prefix, w.config.Threshold = new(time.Duration(0)), new(time.Minute)
		w.addVideo("v", 60)
		w.startOrigin()
		l := w.siteBehind(fakenet.Shape{Delay: 5 * time.Millisecond}, 1)
		first, second := l.view("v", 0), l.view("v", 10)
		time.Sleep(15 * time.Second)
		l.port.Cut(5 * time.Second)
		w.plays("the first viewer", first())
		w.plays("the second", second())
		w.between("seconds patched for the second", inSeconds(second().PatchBytes), 10, 11.7)
	})
}
