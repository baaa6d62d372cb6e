//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"patchcast/internal/suite"
	"patchcast/internal/suite/rough"
	"patchcast/internal/video/clip"
	"patchcast/internal/video/units"
)

// This file has pages and players that go from one version to another: between renditions, to an id's next event, and
// along a channel.

const pictureWidth = theVideo + `.videoWidth`

// renditionsOf returns a clip of 4 Mb/s that is 320 wide, and one of 1 Mb/s that is 160 wide.
func renditionsOf(t *testing.T, seconds float64) (full, small string) {
	need(t, "ffmpeg")
	return sourceOf(t, rough.Clip{Seconds: seconds, Size: "320x192", Muxer: "-muxrate 4000k"}),
		sourceOf(t, rough.Clip{Seconds: seconds, Muxer: "-muxrate 1000k"})
}

func (b browser) choose(label string) {
	b.text(fmt.Sprintf(`Object.assign(document.querySelector("#rendition select"), { value: %q }).dispatchEvent(new Event("change"))`, label))
}

func TestViewersBehindAThinLinkGetASmallerPicture(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	full, small := renditionsOf(t, 40)
	flags := map[string][]string{"untold": nil, "told": {"--wan-rate", "3Mbps"}}
	together(t, suite.Keys(t, flags), func(t *testing.T, name string) {
		p, wide := newPathBy(t, line{rate: 3e6, queue: 60e3}, line{}), newHost(t)
		p.wan.plug(wide)
		s := newStudioOn(t, p.originHost, t.TempDir())
		thinProxy, wideProxy := p.host.proxy(s.at(p.originAddr), flags[name]...), wide.proxy(s.at(p.originAddr))
		for id, source := range map[string]string{"talk": full, "talk@small": small} {
			encoder := p.originHost.exec("curl", "-sSf", "-T", "-", s.publishURL(id))
			in, err := encoder.StdinPipe()
			check(t, err)
			data := read(t, source)
			go func() {
				defer in.Close()
				paced := clip.RealTime(in, units.Rate(8*len(data)/40))
				for piece := range slices.Chunk(data, 7*1316) {
					_, _ = paced.Write(piece) // the viewers would show a failure
				}
			}()
			(&process{t: t, cmd: encoder}).start()
		}
		awaitTalk(t, thinProxy)
		time.Sleep(2 * time.Second)

		viewers := []*player{wide.watch(wideProxy.url(), "talk", 4e6)}
		for range 3 {
			viewers = append(viewers, p.viewerHost.watch(thinProxy.at(p.addr), "talk", 1e6))
		}
		for n, viewer := range viewers {
			v := viewer.result()
			if isSmaller := strings.Contains(v.said, "smaller picture"); v.failed || v.Stalls > 0 || isSmaller != (n > 0) {
				t.Errorf("viewer %d: %+v", n, v)
			}
		}
		thinTook, _ := p.host.counters("wan")
		wideTook, _ := wide.counters("wan")
		under(t, "copies to the thin site", float64(thinTook)/float64(len(read(t, small))), 1.35)
		under(t, "copies to the wide site", float64(wideTook)/float64(len(read(t, full))), 1.2)
	})
}

func TestThePageShowsASmallerPictureAndSaysWhy(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	full, small := renditionsOf(t, 60)
	together(t, []string{"stored", "live"}, func(t *testing.T, kind string) {
		s, b := newEncoderStudio(t), newBrowser(t)
		for id, source := range map[string]string{"talk": full, "talk@small": small} {
			if kind == "live" {
				s.host.ffmpeg(source, append([]string{"-muxrate", map[string]string{full: "4000k", small: "1000k"}[source]}, s.target("http", id, publishToken)...)...)
			} else {
				check(t, os.WriteFile(filepath.Join(s.library, id+".ts"), read(t, source), 0o644))
			}
		}
		thin := s.host.proxy(s.url(), "--wan-rate", "3Mbps", "--cache-size", "1MB")
		wide := s.host.proxy(s.url(), "--cache-size", "1MB")
		for _, proxy := range []*daemon{thin, wide} {
			await(t, "both renditions are offered", func() bool {
				m, err := proxy.api.Manifest(t.Context(), "talk")
				return err == nil && m.HasRenditions && m.Seconds > 3
			})
		}

		b.open(s.host.web(thin.url()) + "/talk")
		awaitIn(t, b, pictureWidth+` === 160 && document.querySelector("#note").innerText.includes("smaller picture (small), because")`)
		if options := b.text(`[...document.querySelectorAll("#rendition option:enabled")].map((o) => o.text).join()`); options != "Automatic,small" {
			t.Errorf("the viewer may choose %s", options)
		}
		b.shootAll("smaller-" + kind)

		b.open(wide.url() + "/watch/talk")
		for _, step := range []struct{ label, width string }{{"", "320"}, {"small", "160"}, {"", "320"}} {
			before := numberIn(t, b, theVideo+`.currentTime`)
			if before > 0 {
				b.choose(step.label)
			}
			awaitIn(t, b, fmt.Sprint(pictureWidth, ` === `, step.width, ` && `, theVideo, `.currentTime > `, before+1))
			b.saysNothing()
		}
	})
}

func TestAPageFinishesTheRehearsalAndGoesOnToTheEvent(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "ffmpeg")
	s, b := newStudio(t, t.TempDir()), newBrowser(t)
	proxy := s.host.proxy(s.url())
	if said := s.put(bytes.NewReader(read(t, sourceOf(t, rough.Clip{Seconds: 10, Size: "320x192"})))); !strings.HasPrefix(said, "200") {
		t.Fatal(said)
	}
	await(t, "the rehearsal is a video", func() bool {
		m, err := proxy.api.Manifest(t.Context(), "talk")
		return err == nil && !m.Live
	})
	b.open(proxy.url() + "/watch/talk")
	playsAt(t, b, 0)
	defer s.broadcast(0)(true)
	awaitIn(t, b, `document.querySelector("#note").innerText.includes("new event") && !document.querySelector("#live").hidden`)
	b.shootAll("next-event")
	awaitIn(t, b, pictureWidth+` === 320 && `+theVideo+`.currentTime > 8`)
	awaitIn(t, b, pictureWidth+` === 160 && !document.querySelector("h1 mark").hidden && document.querySelector("#note").hidden`)
	playsAt(t, b, numberIn(t, b, theVideo+`.currentTime`)+1)
}

func TestAPageRewindsAChannelAsFarAsItKeeps(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "ffmpeg")
	s, b := newStudio(t, t.TempDir(), "--channel", "talk=6s"), newBrowser(t)
	proxy := s.host.proxy(s.url())
	defer s.broadcast(0)(false)
	awaitTalk(t, proxy)
	b.open(proxy.url() + "/watch/talk")
	playsAt(t, b, 2)
	b.text(theVideo + `.pause()`)
	s.awaitRecorded(25)
	b.text(theVideo + `.play()`) // at a place that has been forgotten
	awaitIn(t, b, theVideo+`.currentTime > 22`)

	b.open(s.host.web(proxy.url()) + "/talk?t=1")
	awaitIn(t, b, theVideo+`.currentTime > 20 && `+theVideo+`.seekable.start(0) > 18`)
	playsAt(t, b, numberIn(t, b, theVideo+`.currentTime`)+1)
	if frames := s.host.output("ffmpeg", "-i", proxy.url()+"/v1/videos/talk/stream.m3u8", "-t", "8", "-an", "-f", "framecrc", "-"); bytes.Count(frames, []byte("\n0,")) < 190 {
		t.Errorf("an HLS player gets only:\n%s", frames)
	}
}
