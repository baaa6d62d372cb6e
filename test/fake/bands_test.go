package fake

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"patchcast/allocation"
	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/suite"
	"patchcast/internal/wire"
	"patchcast/proxy"
)

var wide = fakenet.Shape{Rate: 1e9, Queue: 10e6}

// busySite starts count viewers of "v" at random times in the next within seconds. It returns a function that waits for
// each viewer, and the arrival times.
func (s *site) busySite(count int, within float64) (viewers []func() client.Report, arrivals []float64) {
	random := rand.New(rand.NewPCG(5, 6))
	for i := range count {
		arrivals = append(arrivals, within*random.Float64())
		viewers = append(viewers, s.watch("v", arrivals[i]))
	}
	return viewers, arrivals
}

// busiestSecond samples port in the background for the given number of seconds. The returned function waits for the
// sampling to end, and returns the peak number of bits offered to the port in one second.
func busiestSecond(port *fakenet.Port, seconds int) func() float64 {
	const steps = 4
	done := make(chan float64, 1)
	go func() {
		var seen []float64
		peak := 0.0
		for i := range steps * seconds {
			if seen = append(seen, float64(port.Counts().Offered)); i >= steps {
				peak = max(peak, 8*(seen[i]-seen[i-steps]))
			}
			time.Sleep(time.Second / steps)
		}
		done <- peak
	}()
	return func() float64 { return <-done }
}

func TestInACrowdEachLinkCarriesLittleMoreThanItsOwnCopy(t *testing.T) {
	suite.FullOnly(t)
	merging(t, func(w *world) {
		w.addVideo("v", 90)
		w.startOrigin()
		size, busy := float64(len(w.files["v"])), w.site("busy", cacheOf(0))
		quiet, narrow := w.siteBehind(wide, 1), w.siteBehind(wide, 2, told(32*rate/10))
		viewers, arrivals := busy.busySite(38, 60)
		time.Sleep(40 * time.Second)

		viewers = append(viewers, quiet.watch("v", 0), narrow.watch("v", 1))
		ordinary, ordinaryPort := busy.clientBehind(wide, 3)
		limited, limitedPort := busy.clientBehind(wide, 4)
		limitedPeak, narrowPeak := busiestSecond(limitedPort, 90), busiestSecond(narrow.port, 90)
		viewing, err := limited.Play(w.Context(), "v", client.Options{MaxBitsPerSecond: int64(32 * rate / 10)})
		w.check(err)
		defer viewing.Close()
		w.plays("an ordinary viewer", w.follow(ordinary, "v", 0, 90)())
		w.check(viewing.Wait())
		w.smooth(viewers...)

		copies := func(port *fakenet.Port) float64 { return float64(port.Counts().Offered) / size }
		lan := float64(busy.lan.Multicast.Load()+busy.lan.Unicast.Load()) / size * 90
		optimum := merge.Least(append(arrivals, 40, 40), 0, 90, 1)
		for _, figure := range []struct {
			what              string
			got, lower, upper float64
		}{
			{"copies on a viewer's link", copies(ordinaryPort), 1, 1.7},
			{"copies on the quiet site's link", copies(quiet.port), 1, 1.7},
			{"the busy LAN, over the least", lan / optimum, 1, 1.5},
			{"the busiest second of a viewer with a limit of 3.2", limitedPeak() / float64(rate), 1, 3.2 * 1.05},
			{"the share that it got by multicast", float64(viewing.Report().MulticastBytes) / size, 0.9, 1},
			{"its stalls", float64(viewing.Report().Stalls), 0, 0},
			{"the busiest second of a site with a budget of 3.2", narrowPeak() / float64(rate), 1, 3.2 * 1.05},
			{"the share that it fetched", float64(narrow.status().Received.Unicast) / size, 0, 0.4},
		} {
			w.Logf("%s: %.2f", figure.what, figure.got)
			w.between(figure.what, figure.got, figure.lower, figure.upper)
		}
	})
}

func TestBandsTakeOnlySoManyGroups(t *testing.T) {
	merging(t, func(w *world) {
		const videos = 8
		w.config.Prefix = new(time.Duration(0)) // so that no reserve moves the viewers through the bands sooner
		w.serveMany(videos, 40, rate)
		a := w.site("a", cacheOf(0), func(c *proxy.Config) { c.Groups = netip.MustParsePrefix("239.1.1.0/25") })
		var viewers []func() client.Report
		for i := range videos {
			viewers = append(viewers, a.watch(fmt.Sprint("v", i), float64(i)/50))
		}
		time.Sleep(2 * time.Second)
		// Only a quarter of this small address range is for bands. So six videos get five groups each, and the other
		// two get one each.
		w.between("groups on the LAN", float64(a.lan.Members()), 32, 32)
		time.Sleep(34 * time.Second)
		w.between("groups on the LAN, in the last band", float64(a.lan.Members()), videos, videos)
		w.smooth(viewers...)
	})
}

func TestAFullOriginIsNotBypassed(t *testing.T) {
	merging(t, func(w *world) {
		w.config.MaxStreams = 1
		w.serveMany(2, 10, rate)
		a := w.site("a", cacheOf(0))
		first := a.watch("v0", 0)
		time.Sleep(2 * time.Second)
		if _, err := a.client().Play(w.Context(), "v1", client.Options{}); !wire.IsFull(err) {
			w.Errorf("a second video is not refused: %v", err)
		}
		w.smooth(first, a.watch("v0", 0))
		w.smooth(a.watch("v1", 1))
	})
}

// The viewer's patch (under dynamic) or the opening of its video (under merge) gets only the bandwidth that the streams
// leave unused.
func TestAViewerAtTheEdgeOfItsRateDoesNotStall(t *testing.T) {
	suite.FullOnly(t)
	for scheme, limit := range map[allocation.Scheme]float64{allocation.Dynamic: 2.15, allocation.Merge: 3.2} {
		eachOf(t, []allocation.Scheme{scheme}, func(w *world) {
			w.serve(20, 15)
			a := w.site("a")
			others, _ := a.busySite(30, 14)
			time.Sleep(12 * time.Second)
			viewing := a.play(client.Options{MaxBitsPerSecond: int64(limit * float64(rate))})
			_, err := io.Copy(io.Discard, viewing)
			if r := viewing.Report(); err != nil || r.Stalls > 0 || r.MulticastBytes == 0 {
				w.Errorf("%+v: %v", r, err)
			}
			w.smooth(others...)
		})
	}
}

func TestAnEventIsNeverOfferedInBands(t *testing.T) {
	merging(t, func(w *world) {
		w.startStudio()
		a := w.site("a")
		defer w.encoder("e", 30, rate).publish(0, toTheEnd, nil)()
		time.Sleep(2 * time.Second)
		viewing, err := a.client().Play(w.Context(), "e", client.Options{MaxBitsPerSecond: int64(5 * rate)})
		w.check(err)
		defer viewing.Close()
		time.Sleep(3 * time.Second)
		a.stop() // restart the proxy, so that the viewer requests a new lease as it would for any video
		a.start()
		_, err = io.Copy(io.Discard, viewing)
		w.check(err)
		w.between("seconds by multicast", inSeconds(viewing.Report().MulticastBytes), 20, 30)
	})
}
