package fake

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/suite"
	"patchcast/internal/video/units"
)

func nearLink(rate units.Rate) fakenet.Shape {
	return fakenet.Shape{Rate: rate, Queue: 60e3, Delay: 10 * time.Millisecond}
}

// offerRenditions makes "hall" a video or an event of 4 Mb/s, with a rendition of 1, and starts the origin.
func (w *world) offerRenditions(isLive bool, length float64) (begin func()) {
	if !isLive {
		w.addVideoAt("hall", length, 4e6)
		w.addVideoAt("hall@360p", length, 1e6)
	}
	w.startStudio()
	return func() {
		if isLive {
			w.encoder("hall", length, 4e6).publish(0, toTheEnd, nil)
			w.encoder("hall@360p", length, 1e6).publish(0, toTheEnd, nil)
		}
	}
}

func storedAndLive(t *testing.T, test func(w *world, isLive bool)) {
	for _, isLive := range suite.Pick([]bool{true}, []bool{false, true}) {
		t.Run(fmt.Sprint("live=", isLive), func(t *testing.T) { inWorld(t, func(w *world) { test(w, isLive) }) })
	}
}

func TestAThinSiteTakesOneCopyOfASmallerPicture(t *testing.T) {
	storedAndLive(t, func(w *world, isLive bool) {
		const length = 40
		begin := w.offerRenditions(isLive, length)
		sites := []line{w.siteBehind(nearLink(3e6), 1), w.siteBehind(nearLink(3e6), 2, told(3e6)), w.siteBehind(nearLink(50e6), 3)}
		begin()
		began := time.Now()
		var viewers []func() *monitor
		for n := range 9 {
			viewers = append(viewers, sites[n%3].monitor(context.Background(), "hall", 3+float64(n)/3, client.Options{}))
		}
		for n, viewer := range viewers {
			want := []float64{1, 1, 4}[n%3]
			w.between("Mb/s", viewer().megabitsAt(began.Add(20*time.Second)), 0.9*want, 1.1*want)
			w.between("seconds stalled", viewer().stalledAfter(began), 0, 0)
		}
		for n, s := range sites {
			copies := float64(s.port.Counts().Offered) / (length * []float64{1e6, 1e6, 4e6}[n] / 8)
			w.Logf("site %d has taken %.2f copies", n, copies)
			w.between("copies", copies, 0.9, 1.35)
		}
	})
}

func TestASiteMovesDownAndUpAgain(t *testing.T) {
	suite.FullOnly(t)
	storedAndLive(t, func(w *world, isLive bool) {
		const length = 140
		begin := w.offerRenditions(isLive, length)
		s := w.siteBehind(nearLink(20e6), 1)
		begin()
		began := time.Now()
		at := func(second float64) time.Time { return began.Add(seconds(second)) }
		viewers := []func() *monitor{
			s.monitor(context.Background(), "hall", 2, client.Options{FromStart: true}),
			s.monitor(context.Background(), "hall", 4, client.Options{}),
		}
		time.Sleep(20 * time.Second)
		s.port.Reshape(nearLink(3e6))
		time.Sleep(40 * time.Second)
		s.port.Reshape(nearLink(20e6))
		for _, viewer := range viewers {
			m := viewer()
			w.Logf("stalled for %.1f s, and played %.1f s", m.stalledAfter(began), m.length())
			w.between("Mb/s at first", m.megabitsAt(at(12)), 3.6, 4.4)
			w.between("Mb/s on the thin link", m.megabitsAt(at(40)), 0.9, 1.1)
			w.between("Mb/s in the end", m.megabitsAt(at(115)), 3.6, 4.4)
			w.between("seconds played", m.length(), length-4, length+2.5)
			w.between("seconds stalled", m.stalledAfter(began), 0, map[bool]float64{true: 2.5}[isLive])
			w.between("seconds stalled after the move", m.stalledAfter(at(30)), 0, 0)
		}
	})
}

func TestAFileNeverMixesRenditions(t *testing.T) {
	suite.FullOnly(t)
	storedAndLive(t, func(w *world, isLive bool) {
		begin := w.offerRenditions(isLive, 40)
		s := w.siteBehind(nearLink(20e6), 1)
		begin()
		time.Sleep(2 * time.Second)
		file, err := os.Create(filepath.Join(w.TempDir(), "copy.ts"))
		w.check(err)
		defer file.Close()
		viewing, err := s.client().Play(context.Background(), "hall", client.Options{File: file, FromStart: true})
		w.check(err)
		defer viewing.Close()
		other := s.monitor(context.Background(), "hall", 0, client.Options{})
		time.AfterFunc(3*time.Second, func() { s.port.Reshape(nearLink(3e6)) })
		w.check(viewing.Wait())
		other()
		if got, _ := os.ReadFile(file.Name()); !bytes.Equal(got, w.files["hall"]) || w.logged("takes another rendition") == 0 {
			w.Errorf("the file has %d bytes of %d, or the site has not moved", len(got), len(w.files["hall"]))
		}
	})
}

func TestViewersLeaveARenditionWhoseEncoderHasStopped(t *testing.T) {
	suite.FullOnly(t)
	inWorld(t, func(w *world) {
		w.startStudio()
		s, began := w.siteBehind(nearLink(3e6), 1), time.Now()
		w.encoder("hall", 50, 4e6).publish(0, toTheEnd, nil)
		w.encoder("hall@medium", 50, 1.5e6).publish(0, 20, errDroppedOut)
		time.Sleep(8 * time.Second) // so that its timeline is another
		w.encoder("hall@small", 42, 500e3).publish(0, toTheEnd, nil)
		m := s.monitor(context.Background(), "hall", 3, client.Options{})()
		w.between("Mb/s at first", m.megabitsAt(began.Add(14*time.Second)), 1.3, 1.7)
		w.between("Mb/s afterwards", m.megabitsAt(began.Add(35*time.Second)), 0.4, 0.6)
		w.between("seconds played", m.length(), 30, 43)
	})
}

func TestTheLibraryListsAVideoOnce(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideoAt("hall", 4, 2e6)
		for _, id := range []string{"hall@360p", "ann@example.org"} {
			w.addVideoAt(id, 4, 1e6)
		}
		w.startOrigin()
		a := w.site("a")
		for _, route := range []string{"/watch", "/v1/playlist.m3u"} {
			if _, list := a.get(route); strings.Contains(string(list), "360p") || !strings.Contains(string(list), "example.org") {
				w.Errorf("%s lists the wrong videos", route)
			}
		}
		if videos, err := a.client().List(context.Background()); err != nil || len(videos) != 3 || videos[2].RenditionOf != "hall" {
			w.Errorf("%+v: %v", videos, err)
		}
		w.smooth(a.watch("hall@360p", 0))
	})
}
