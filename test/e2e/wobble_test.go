//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"patchcast/internal/video/units"
)

// These tests need -links, like those in narrow_test.go. Their viewers play different videos of 1 Mb/s with nothing
// cached, and no proxy is told its link's rate.

const wobblyQueue = 60e3

// reshape changes the rate of a site's link, which must have no delay or loss.
func (p *path) reshape(rate units.Rate) {
	p.wan.run("tc qdisc change dev p2 root tbf rate %d burst 3200 limit %d", rate, int(wobblyQueue))
}

// sentByTheOrigin sleeps for d, and returns the mean rate that the origin has sent meanwhile.
func (p *path) sentByTheOrigin(d time.Duration) units.Rate {
	_, before := p.originHost.counters("wan")
	time.Sleep(d)
	_, after := p.originHost.counters("wan")
	return units.Rate(8 * float64(after-before) / d.Seconds())
}

func TestLinksThatWobbleStallNobody(t *testing.T) {
	needIdleMachine(t)
	library := libraryOf(t, 7, time.Minute, 1e6)
	for name, c := range map[string]struct {
		rate    units.Rate
		viewers int
		trouble func(*path)
	}{
		"a dip": {20e6, 6, func(p *path) {
			time.Sleep(5 * time.Second)
			p.reshape(2e6)
			time.Sleep(5 * time.Second)
			p.reshape(20e6)
		}},
		"a swing": {10e6, 4, func(p *path) {
			for range 2 {
				time.Sleep(6 * time.Second)
				p.reshape(3e6)
				time.Sleep(10 * time.Second)
				p.reshape(10e6)
				time.Sleep(4 * time.Second)
			}
		}},
		"rivals": {10e6, 4, func(p *path) {
			for range 4 {
				time.Sleep(5 * time.Second)
				for range 8 {
					time.AfterFunc(5*time.Second, p.download())
				}
				time.Sleep(5 * time.Second)
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			onLinks(t, func(t *testing.T, scheme string) {
				p := newPathBy(t, line{rate: c.rate, queue: wobblyQueue}, line{})
				p.startUncached(library, scheme)
				players := p.watchAll(c.viewers, time.Second, 1e6)
				c.trouble(p)
				time.Sleep(10 * time.Second)
				newcomer := p.viewerHost.watch(p.url(), "6", 1e6)
				for _, player := range players {
					player.plays()
				}
				time.Sleep(3 * time.Second)
				newcomer.signal(syscall.SIGINT)
				if v := newcomer.result(); v.StartupSeconds == 0 || v.StartupSeconds > 1 || v.Stalls > 0 {
					t.Error("ten seconds after the link has recovered, a new viewer does not play")
				}
			})
		})
	}
}

func TestLinksWithNoQueueCarryThoseWhoFit(t *testing.T) {
	needIdleMachine(t)
	need(t, "nft")
	library := libraryOf(t, 7, time.Minute, 1e6)
	for name, wan := range map[string]line{"a policer": {}, "a shallow queue": {rate: 5e6, queue: 4500}} {
		t.Run(name, func(t *testing.T) {
			onLinks(t, func(t *testing.T, scheme string) {
				p := newPathBy(t, wan, line{})
				if wan.rate == 0 {
					p.police(5e6, 30e3)
				}
				p.startUncached(library, scheme)
				players := p.watchAll(7, 2*time.Second, 1e6)
				sent := p.sentByTheOrigin(30 * time.Second)
				smooth := 0
				for _, player := range players {
					v := player.result()
					if v.failed {
						t.Error("a viewer is thrown out")
					} else if v.late < 2*time.Second {
						smooth++
					}
				}
				if t.Logf("%d are smooth, and the origin sends %v", smooth, sent); smooth < 4 || sent > 1.3*5e6 {
					t.Fail()
				}
			})
		})
	}
}

// startEvent starts both daemons, and returns a function that publishes the event "talk" for the given time.
func (p *path) startEvent(t *testing.T, library, scheme string) (publish func(time.Duration, units.Rate) (wait func())) {
	need(t, "ffmpeg")
	p.origin = p.originHost.origin(library, "--scheme", scheme, "--record", t.TempDir(), "--publish-token-file", write(t, "publisher", publishToken))
	p.proxy = p.host.proxy(p.origin.at(p.originAddr), "--cache-size", "0")
	return func(length time.Duration, rate units.Rate) func() {
		url := (&studio{daemon: p.origin}).publishURL("talk")
		wait := p.originHost.encode(saveClip(t, t.TempDir(), "source", length, 1e6),
			"-f", "mpegts", "-muxrate", fmt.Sprint(int64(rate)), "-method", "PUT", "-auth_type", "basic", url)
		awaitTalk(t, p.proxy)
		time.Sleep(2 * time.Second)
		return wait
	}
}

func TestLinksGiveAnEventPrecedence(t *testing.T) {
	needIdleMachine(t)
	library := libraryOf(t, 4, time.Minute, 1e6)
	onLinks(t, func(t *testing.T, scheme string) {
		p := newPathBy(t, line{rate: 5e6, queue: wobblyQueue}, line{})
		publish := p.startEvent(t, library, scheme)
		lone := p.watchAll(4, 2*time.Second, 1e6)
		defer publish(40*time.Second, 1.5e6)()
		var audience []*player
		for range 10 {
			audience = append(audience, p.viewerHost.watch(p.url(), "talk", 1.5e6))
		}
		for _, player := range audience {
			if v := player.result(); v.failed || v.late >= 2*time.Second {
				t.Error("a viewer of the event has failed, or is late")
			}
		}
		for i, player := range lone {
			if v := player.result(); v.failed || i < 2 && v.late >= 2*time.Second || i == 3 && !strings.Contains(v.said, "The video waits") {
				t.Errorf("lone viewer %d has failed, has stalled, or is not told why it waits", i)
			}
		}
	})
}

func TestLinksThatAreTooSmallAreNamed(t *testing.T) {
	needIdleMachine(t)
	p := newPathBy(t, line{rate: 3e6, queue: wobblyQueue}, line{})
	defer p.startEvent(t, libraryOf(t, 1, time.Second, 1e6), "dynamic")(30*time.Second, 4e6)()
	player := p.viewerHost.watch(p.url(), "talk", 4e6)
	time.Sleep(20 * time.Second)
	status := p.originHost.command("patchcast", "status", p.origin.url()).start().succeeds().stdout.String()
	if s := p.proxy.status(); !strings.Contains(status, "SHORT for") || s.WAN.WaitingCount != 1 || s.Unreached.Count > 0 {
		t.Errorf("%+v\n%s", s, status)
	}
	if v := player.result(); v.failed || strings.Count(v.said, "the site's link is too small") != 1 || strings.Contains(v.said, "doctor") {
		t.Error("the viewer has failed, or is not told the cause once")
	}
	if warnings := strings.Count(p.proxy.stderr.String(), "WARN"); warnings > 2 {
		t.Errorf("the proxy has logged %d warnings:\n%s", warnings, p.proxy.stderr.String())
	}
}

func TestLinksCarryVideosByTheirCurves(t *testing.T) {
	needIdleMachine(t)
	need(t, "ffmpeg")
	scenes := []struct {
		length time.Duration
		rate   units.Rate
	}{{20 * time.Second, 150e3}, {40 * time.Second, 2e6}, {240 * time.Second, 150e3}}
	library := t.TempDir()
	for i := range 6 {
		var film []byte
		var at time.Duration
		for _, s := range scenes {
			part := filepath.Join(t.TempDir(), "part.ts")
			loopback(t).output("ffmpeg", "-f", "lavfi", "-i", fmt.Sprintf("color=c=0x%d0%d0%d0:s=64x64:r=10:d=%v", i, i, i, s.length.Seconds()),
				"-c:v", "libx264", "-g", "10", "-bf", "0", "-muxrate", fmt.Sprint(int64(s.rate)), "-output_ts_offset", fmt.Sprint(at.Seconds()), part)
			film, at = append(film, read(t, part)...), at+s.length
		}
		check(t, os.WriteFile(filepath.Join(library, fmt.Sprint(i, ".ts")), film, 0o644))
	}
	playTime := func(n units.Bytes) (d time.Duration) {
		for _, s := range scenes {
			part := min(n, s.rate.In(s.length))
			n, d = n-part, d+s.rate.Time(part)
		}
		return d
	}

	onLinks(t, func(t *testing.T, scheme string) {
		p := newPathBy(t, line{rate: 5e6, queue: wobblyQueue}, line{})
		p.startUncached(library, scheme)
		var players []*player
		for i := range 6 {
			players = append(players, p.viewerHost.watchCurve(p.url(), fmt.Sprint(i), playTime))
			time.Sleep(18 * time.Second)
		}
		for _, player := range players {
			if v := player.result(); v.failed || v.late > 100*time.Millisecond || v.Stalls > 1 {
				t.Error("a viewer has failed, or is late")
			}
		}
	})
}

func TestLinksCarryOneCopyFromADaemonThatStandsStill(t *testing.T) {
	needIdleMachine(t)
	const viewers = 8
	library := libraryOf(t, 1, time.Minute, 1e6)
	size := float64(len(read(t, filepath.Join(library, "0.ts"))))
	for _, role := range []string{"proxy", "origin"} {
		t.Run(role, func(t *testing.T) {
			onLinks(t, func(t *testing.T, scheme string) {
				p := newPathBy(t, line{}, line{})
				p.startUncached(library, scheme)
				var players []*player
				for range viewers {
					players = append(players, p.viewerHost.watch(p.url(), "0", 1e6))
				}
				stands := map[string]*daemon{"proxy": p.proxy, "origin": p.origin}[role]
				time.Sleep(500 * time.Millisecond)
				for range 28 {
					time.Sleep(500 * time.Millisecond)
					stands.signal(syscall.SIGSTOP)
					time.Sleep(1500 * time.Millisecond)
					stands.signal(syscall.SIGCONT)
				}
				for _, player := range players {
					if v := player.result(); v.failed || v.late >= 2*time.Second {
						t.Error("a viewer has failed, or is late")
					}
				}
				_, lan := p.host.counters("lan")
				_, wan := p.originHost.counters("wan")
				if t.Logf("%.2f copies on the LAN, and %.2f on the WAN", float64(lan)/size, float64(wan)/size); float64(lan) > 1.7*size || float64(wan) > 1.4*size {
					t.Fail()
				}
			})
		})
	}
}
