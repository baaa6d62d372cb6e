package fake

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"patchcast/allocation"
	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/suite"
	"patchcast/internal/video/units"
	"patchcast/proxy"
)

func (w *world) serveMany(count int, length float64, rate units.Rate) {
	for i := range count {
		w.addVideoAt(fmt.Sprint("v", i), length, rate)
	}
	w.startOrigin()
}

// crowdOf starts one viewer for each of the first count videos, 2 s apart.
func (l line) crowdOf(count int) (viewers []func() outcome) {
	for i := range count {
		viewers = append(viewers, l.view(fmt.Sprint("v", i), 2*float64(i)))
	}
	return viewers
}

var thin = fakenet.Shape{Rate: 10e6, Queue: 125e3, Delay: time.Millisecond}

func isFull(err error) bool {
	return err != nil && strings.Contains(err.Error(), "the site's link is full")
}

func TestAToldBudgetRefusesThoseWhoDoNotFit(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.serveMany(7, 24, 2e6)
		l := w.siteBehind(thin, 1, told(10e6))
		viewers := l.crowdOf(7)
		w.between("Mb/s offered to the link", offered(l.port, 20)/1e6, 6, 10)
		for i, wait := range viewers {
			if o := wait(); i < 4 {
				w.plays(fmt.Sprint("viewer ", i), o)
			} else if !isFull(o.err) || o.waited > 0.1 {
				w.Errorf("viewer %d is not refused at once: %v", i, o)
			}
		}
		w.between("percent lost", lost(l.port), 0, 0.1)
		status := l.status()
		if status.WAN.Budget != 10e6 || status.WAN.Refused != 3 || len(status.TurnedAway) != 3 || status.TurnedAway[0].Video != "v6" {
			w.Errorf("%+v, %+v", status.WAN, status.TurnedAway)
		}
		w.plays("a viewer after the load has gone", l.view("v6", 0)())
	})
}

// About one world in twenty offers over 11 Mb/s in these 8 s, so the test takes the median of three.
func TestAFullLinkIsOfferedLittleMoreThanItCarries(t *testing.T) {
	suite.FullOnly(t)
	for _, scheme := range schemes {
		var rates []float64
		for range 3 {
			inWorld(t, func(w *world) {
				w.config.Scheme = scheme
				w.serveMany(7, 40, 2e6)
				l := w.siteBehind(thin, 1)
				viewers := l.crowdOf(7)
				time.Sleep(14 * time.Second)
				rates = append(rates, offered(l.port, 8)/1e6)
				for _, wait := range viewers {
					w.check(wait().err)
				}
			})
		}
		if slices.Sort(rates); rates[1] < 6 || rates[1] > 11 {
			t.Errorf("under %s, the link is offered %.2f Mb/s", scheme, rates)
		}
	}
}

func TestOnAFullLinkTheNewestViewersWait(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.serveMany(7, 40, 2e6)
		l := w.siteBehind(thin, 1)
		viewers := l.crowdOf(7)
		time.Sleep(22 * time.Second)
		if wan := l.status().WAN; !wan.Learned || wan.Budget < 9e6 || wan.Budget > 10.5e6 {
			w.Errorf("%+v", wan)
		}
		for i, wait := range viewers {
			o := wait()
			w.Logf("viewer %d: %v", i, o)
			if o.err != nil || i < 4 && o.late >= 2 {
				w.Errorf("viewer %d: %v", i, o)
			}
		}

		// Raise the link's capacity without reconfiguring the proxy.
		l.port.Reshape(fakenet.Shape{Rate: 100e6, Queue: 125e3})
		time.Sleep(10 * time.Second)
		for i, wait := range l.crowdOf(7) {
			w.plays(fmt.Sprint("later viewer ", i), wait())
		}
	})
}

func TestOnAFullLinkTheCacheAndRunningStreamsStillServe(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.config.Threshold = new(3 * time.Second)
		w.addVideo("short", 4)
		w.serveMany(2, 20, 1e6)
		l := w.siteBehind(fakenet.Shape{Rate: 2e6, Queue: 60e3}, 1, told(1.3e6))
		w.plays("the first viewer of the short video", l.view("short", 0)())
		first := l.view("v0", 1)
		soon, pastThreshold, inMemory, other := l.view("v0", 4), l.view("v0", 12), l.view("short", 8), l.view("v1", 6)
		w.plays("the first viewer", first())
		w.plays("one who comes soon after", soon())
		w.plays("one who comes past the threshold", pastThreshold())
		w.plays("one whose video is in memory", inMemory())
		if o := other(); !isFull(o.err) {
			w.Errorf("a viewer of another video: %v", o)
		}
		if n := w.logged("the start of the video had to be fetched first"); n != 2 {
			w.Errorf("%d viewers were told why they waited; want the first of each video", n)
		}
	})
}

func TestAStreamIsJudgedByWhenItsPrefixEnds(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.config.Prefix = new(10 * time.Second)
		w.serveMany(2, 20, 1e6)
		l := w.siteBehind(fakenet.Shape{Rate: 1.6e6, Queue: 60e3}, 1, told(1.5e6), cacheOf(100))
		first, tooSoon, inTime := l.view("v0", 0), l.view("v1", 2), l.view("v1", 13)
		w.plays("the first viewer", first())
		w.plays("one whose prefix outlasts the first's suffix", inTime())
		if o := tooSoon(); !isFull(o.err) {
			w.Errorf("one whose suffix would meet the first's: %v", o)
		}
	})
}

func TestASeekOnAFullLinkIsNotRefused(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.addVideo("v", 60)
		w.startOrigin()
		l := w.siteBehind(fakenet.Shape{Rate: 2e6, Queue: 60e3}, 1, told(1.8e6))
		viewing := l.play(client.Options{})
		first := w.open(viewing, 0)
		first.until(5)
		first.hangUp()
		w.between("seconds to read 15 s after a seek", w.open(viewing, at(30)).until(45), 0, 17)
		if wan := l.status().WAN; wan.Refused > 0 {
			w.Errorf("%+v", wan)
		}
	})
}

func TestASiteLeavesGroupsThatFloodItsLink(t *testing.T) {
	for name, change := range map[string]func(*proxy.Config){"told": told(3e6), "learned": withMemory} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.config.Scheme = allocation.Baseline
				w.serveMany(6, 30, 1e6)
				wide := w.siteBehind(fakenet.Shape{}, 1)
				narrow := w.siteBehind(fakenet.Shape{Rate: 3e6, Queue: 60e3}, 2, change)
				own := narrow.view("v5", 0)
				others := wide.crowdOf(5)
				time.Sleep(18 * time.Second)
				w.between("Mb/s offered to the narrow link", offered(narrow.port, 8)/1e6, 0.9, 3)
				if o := own(); o.err != nil || !narrow.status().WAN.LeftGroups {
					w.Errorf("%v, %+v", o, narrow.status().WAN)
				}
				for _, wait := range others {
					w.plays("a viewer at the wide site", wait())
				}
			})
		})
	}
}

func TestNeitherADownloadNorRandomLossTurnsViewersAway(t *testing.T) {
	suite.FullOnly(t)
	for _, rival := range []string{"a download", "loss"} {
		t.Run(rival, func(t *testing.T) {
			eachScheme(t, func(w *world) {
				w.serveMany(2, 12, 4e6)
				shape := fakenet.Shape{Rate: 20e6, Queue: 125e3, Delay: 5 * time.Millisecond}
				l := w.siteBehind(shape, 1)
				if rival == "loss" {
					shape.Loss = 0.05
					l.port.Reshape(shape)
				} else {
					l.download(22)
				}
				first, second := l.view("v0", 2), l.view("v1", 8)
				w.plays("the first viewer", first())
				w.plays("the second", second())
				if wan := l.status().WAN; wan.Budget > 0 {
					w.Errorf("%+v", wan)
				}
			})
		})
	}
}

// Each fetch takes several round trips of 200 ms, which exceeds the half second by which a relay runs ahead of its LAN
// stream.
// About one world in twenty is up to 0.7 s late, by how the rival's packets fall. So the test takes the median of five.
func TestARelayAsksSoonerBehindADeepQueue(t *testing.T) {
	suite.FullOnly(t)
	var late, repaired []float64
	for range 5 {
		inWorld(t, func(w *world) {
			w.config.Scheme = allocation.Unicast
			w.serveMany(1, 12, 4e6)
			l := w.siteBehind(fakenet.Shape{Rate: 20e6, Queue: 500e3, Delay: 10 * time.Millisecond}, 1)
			l.download(18)
			o := l.view("v0", 2)()
			w.check(o.err)
			late, repaired = append(late, o.late), append(repaired, float64(o.RepairBytes)*8/4e6)
		})
	}
	slices.Sort(late)
	slices.Sort(repaired)
	if late[2] > 0.2 || repaired[2] > 0.6 {
		t.Errorf("the viewers were %.2f s late, and the LAN's stream was too late with %.2f s", late, repaired)
	}
}

func TestTheFillYieldsToAViewer(t *testing.T) {
	for _, queue := range suite.Cases[units.Bytes](t, 40e3, 250e3) {
		t.Run(queue.String(), func(t *testing.T) {
			eachScheme(t, func(w *world) {
				w.config.Prefix = new(time.Hour)
				w.addVideoAt("watched", 20, 4e6)
				w.addVideoAt("other", 60, 4e6)
				w.startOrigin()
				l := w.siteBehind(fakenet.Shape{Rate: 10e6, Queue: queue, Delay: 20 * time.Millisecond}, 1)
				l.stop()
				l.config.CacheBytes = 1e9
				l.start()

				viewer := l.view("watched", 1)
				time.Sleep(2 * time.Second)
				before := l.status().Received.Fill
				time.Sleep(17 * time.Second)
				fill := 8 * float64(l.status().Received.Fill-before) / 17e6
				w.Logf("the fill gets %.1f Mb/s, and %.2f%% is lost", fill, lost(l.port))
				w.plays("the viewer", viewer())
				w.between("Mb/s of fill beside the viewer", fill, 1.2, 10)
				w.between("percent lost", lost(l.port), 0, 3.5)
				time.Sleep(3 * time.Second)
				w.between("Mb/s of fill on the idle link", offered(l.port, 8)/1e6, 6, 11)
			})
		})
	}
}

func TestShallowQueuesLoseLittle(t *testing.T) {
	suite.FullOnly(t)
	eachScheme(t, func(w *world) {
		w.serveMany(4, 12, 8e6)
		l := w.siteBehind(fakenet.Shape{Rate: 100e6, Queue: 32e3}, 1)
		for _, wait := range l.crowdOf(4) {
			w.plays("a viewer", wait())
		}
		w.between("percent lost of four streams", lost(l.port), 0, 1)
	})
}

func TestAFarFetchTakesMoreConnections(t *testing.T) {
	suite.FullOnly(t)
	far := fakenet.Shape{Delay: 40 * time.Millisecond, Loss: 0.01}
	for seed := range uint64(3) {
		for _, what := range []string{"a unicast suffix", "a patch from the origin", "a patch from the proxy"} {
			t.Run(fmt.Sprint(what, ", seed ", seed), func(t *testing.T) {
				inWorld(t, func(w *world) {
					w.config.Threshold = new(time.Minute)
					if what == "a unicast suffix" {
						w.config.Scheme = allocation.Unicast
					}
					w.serveMany(1, 16, 8e6)
					wan, lan := far, fakenet.Shape{}
					if what == "a patch from the proxy" {
						wan, lan = lan, wan
					}
					l := w.siteBehind(wan, seed, func(c *proxy.Config) { c.MemoryBytes = 0 })
					latecomer, _ := l.clientBehind(lan, seed)
					for i, wait := range []func() outcome{l.view("v0", 0), w.follow(latecomer, "v0", 12, toTheEnd)} {
						o := wait()
						w.Logf("viewer %d: %v", i, o)
						if o.err != nil || o.late >= 1 {
							w.Errorf("viewer %d: %v", i, o)
						}
					}
				})
			})
		}
	}
}

// A very slow link still delivers data often enough that the proxy's own requests do not time out.
func TestAStarvedViewerIsNotToldThatItsProxyIsAway(t *testing.T) {
	suite.FullOnly(t)
	for _, memory := range []int64{0, 64 << 20} {
		t.Run(fmt.Sprint("memory=", memory), func(t *testing.T) {
			eachScheme(t, func(w *world) {
				w.serveMany(1, 30, 4e6)
				l := w.siteBehind(thin, 1, func(c *proxy.Config) { c.MemoryBytes = memory })
				viewer := l.view("v0", 0)
				time.Sleep(2 * time.Second)
				l.port.Reshape(fakenet.Shape{Rate: 100e3, Queue: 4e3, Delay: time.Millisecond})
				time.Sleep(90 * time.Second)
				l.port.Reshape(thin)
				o := viewer()
				if o.err != nil || w.logged("cannot reach the proxy") > 0 {
					w.Errorf("the viewer: %v", o)
				}
			})
		})
	}
}

// The first viewer of a video waits for the head and then for the origin. A second viewer waits for the first.
func TestAViewerOnATrickleIsAdmittedOrRefusedInTime(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.serveMany(1, 10, 2e6)
		l := w.siteBehind(thin, 1, told(3e6))
		l.port.Reshape(fakenet.Shape{Rate: 300e3, Queue: 100e3, Delay: time.Millisecond})
		viewers := []func() outcome{l.view("v0", 0), l.view("v0", 0.1)}
		time.Sleep(6 * time.Second)
		l.port.Reshape(thin)
		for i, wait := range viewers {
			if o := wait(); o.err != nil && !isFull(o.err) {
				w.Errorf("viewer %d: %v", i, o)
			}
		}
	})
}
