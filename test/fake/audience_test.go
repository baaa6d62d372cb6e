package fake

import (
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/suite"
	"patchcast/internal/wire"
)

func (w *world) audienceOf(id string) wire.AudienceReport {
	report, err := w.origin.api.Audience(context.Background(), id)
	w.check(err)
	return report
}

func TestAReportCountsEachPersonOnceAtTheirSite(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 40)
		w.addVideo("unseen", 2)
		w.startOrigin()
		north, south := w.site("=north"), w.site("south")
		first, second, third, television := north.watch("a", 0), north.watch("a", 5), south.watch("a", 50), south.browseVideo("a", 3)
		time.Sleep(10 * time.Second)
		if s := w.originStatus(); s.People.Watching != 3 || len(s.Watched) != 1 || s.Proxies[0].People.Watching != 2 {
			w.Errorf("while three watch, the origin has %+v", s)
		}
		_, metrics := w.origin.get("/metrics")
		for _, line := range []string{`site_people_watching{site="=north"} 2`, `video_people_watching{video="a"} 3`, `site_up{site="south"} 1`} {
			if !strings.Contains(string(metrics), "\npatchcast_"+line+"\n") {
				w.Errorf("the metrics lack %s", line)
			}
		}
		w.smooth(first, second, third)
		w.onTime(television)
		time.Sleep(5 * time.Second)
		w.origin.stop()
		north.stop()
		w.startOrigin()

		r := w.audienceOf("a")
		if r.Viewers != 4 || r.Peak != 3 || r.Stalled > 0 || r.Sites[0].Peak != 2 || r.Sites[1].Peak != 1 || r.Reached[10] != 4 {
			w.Errorf("the report is %+v", r)
		}
		w.between("seconds watched by clients", float64(r.Sites[0].Watched), 79, 81)
		w.between("seconds watched in all", float64(r.Watched), 152, 161)
		if _, table := w.origin.get("/v1/audience?id=a&format=csv"); !strings.Contains(string(table), "\na,'=north,2,2,") {
			w.Errorf("the CSV is %s", table)
		}
		if _, page := w.origin.get("/report?id=a"); !strings.Contains(string(page), "How far people watched") {
			w.Errorf("the page is %s", page)
		}
		if status, _ := w.origin.get("/v1/audience?id=b"); status != http.StatusNotFound || w.audienceOf("unseen").Viewers != 0 {
			w.Errorf("an unknown video is answered with %d", status)
		}
	})
}

// A client cannot see its player's screen, so its seconds come from a model. The page's are tested in a real browser.
func TestReportsMatchWhatPlayersSawInWorldsFromSeeds(t *testing.T) {
	suite.FullOnly(t)
	var saw, told wire.Spent
	refusals := 0
	for seed := range *floorFlag / 2 {
		sc, err := drawScenario(seed)
		if err != nil {
			t.Fatal(err)
		}
		sc.people = slices.DeleteFunc(sc.people, func(p person) bool { return p.film == sc.event })
		for i := range sc.people {
			sc.people[i].isBrowser = false
		}
		var reported wire.Audience
		sc.event, sc.afterwards = nil, func(w *world) {
			time.Sleep(5 * time.Second)
			for _, f := range sc.films {
				reported = reported.Plus(w.audienceOf(f.id).Audience)
			}
		}
		result := try(t, sc, func(w *world, sc *scenario) []testSite {
			sites := deployPatchcast(w, sc)
			videos, err := w.origin.api.Videos(context.Background())
			w.check(err)
			var fitsOneFilm int64
			for _, m := range videos {
				fitsOneFilm = max(fitsOneFilm, int64(m.Rate*3/2))
			}
			time.AfterFunc(20*time.Second, func() {
				sites[0].proxy.stop()
				sites[0].proxy.config.WANBitsPerSecond = fitsOneFilm
				sites[0].proxy.start()
				time.Sleep(5 * time.Second)
				w.origin.stop()
				w.startOrigin()
				time.Sleep(30 * time.Second)
				sites[0].proxy.stop()
				sites[0].proxy.config.WANBitsPerSecond = 0
				sites[0].proxy.start()
			})
			w.Cleanup(func() { time.Sleep(2 * time.Minute) })
			return sites
		})
		var seen wire.Audience
		for _, e := range result.viewers {
			if refusals += e.refusals; e.hasBegun {
				seen.Viewers++
			}
			seen.Spent = seen.Spent.Plus(wire.Spent{Watched: wire.SecondsOf(e.watched), Stalled: wire.SecondsOf(e.stalled)})
		}
		t.Logf("world %d: the players saw %d and %.0f, and the report has %d and %.0f", seed, seen.Viewers, seen.Spent, reported.Viewers, reported.Spent)
		if reported.Viewers != seen.Viewers {
			t.Errorf("world %d: %d viewers are reported as %d", seed, seen.Viewers, reported.Viewers)
		}
		saw, told = saw.Plus(seen.Spent), told.Plus(reported.Spent)
	}
	t.Logf("after %d refusals, the players saw %.0f in all, and the reports have %.0f", refusals, saw, told)
	if math.Abs(float64(told.Watched/saw.Watched-1)) > 0.05 {
		t.Errorf("%.0f s watched are reported as %.0f", saw.Watched, told.Watched)
	}
	// A few worlds may have next to no stalls, so allow for a second in each.
	if allowed := 0.05*float64(saw.Stalled) + float64(*floorFlag/2); math.Abs(float64(told.Stalled-saw.Stalled)) > allowed {
		t.Errorf("%.0f s stalled are reported as %.0f", saw.Stalled, told.Stalled)
	}
}

func TestAnInterruptionOfAnEventIsAStallAndTheWaitAfterItsEndIsNone(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		s := w.site("here")
		w.addVideo("source", 30)
		e := &encoder{world: w, id: "hall", data: w.files["source"], rate: rate}
		gone := errors.New("the encoder has stopped")
		stopped := e.publish(0, 15, gone)
		time.Sleep(5 * time.Second)
		viewing, err := s.client().Play(context.Background(), "hall", client.Options{})
		w.check(err)
		time.AfterFunc(20*time.Second, func() { stopped(); e.publish(15, 30, gone) })
		_, err = io.Copy(io.Discard, viewing)
		w.check(errors.Join(err, viewing.Close()))
		time.Sleep(5 * time.Second)
		w.between("seconds stalled", float64(w.audienceOf("hall").Stalled), 7, 11)
	})
}
