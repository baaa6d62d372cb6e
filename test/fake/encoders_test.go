package fake

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/suite"
	"patchcast/internal/video/clip"
	"patchcast/internal/video/units"
)

func (w *world) recording(name string) []byte {
	data, err := os.ReadFile(filepath.Join(w.config.Record, name))
	w.check(err)
	return data
}

func TestAnEncoderThatIsStoppedAndStartedLeavesOneTimeline(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		a, e := w.site("a"), w.held("talk", 20, rate)
		viewer := a.monitor(context.Background(), "talk", 3, client.Options{FromStart: true})
		if status := e.publish(0, 12, nil)(); status != http.StatusOK {
			w.Errorf("the first piece got %d", status)
		}
		time.Sleep(40 * time.Second)
		e.publish(0, 5.1, errDroppedOut)()
		w.origin.stop()
		w.startOrigin()
		e.publish(7, 14, nil)() // from within a group of pictures, so it counts from the keyframe at 8 s

		w.between("seconds played", viewer().length(), 23, 23.3)
		recorded := w.recording("talk.ts")
		if m := monitorOf(recorded); m.breaks > 0 || m.length() != viewer().length() || !bytes.HasPrefix(recorded, e.data[:e.offset(12)]) {
			w.Errorf("the recording has %d breaks in %v s, or its first piece has changed", m.breaks, m.length())
		}
	})
}

func TestAStandbyTakesOverWithinSeconds(t *testing.T) {
	nulls := bytes.Repeat(append([]byte{0x47, 0x1F, 0xFF, 0x10}, make([]byte, 184)...), 10)
	for name, c := range map[string]struct {
		fail    func(*io.PipeWriter)
		stalled float64
	}{
		"the first is killed": {func(out *io.PipeWriter) { out.CloseWithError(errDroppedOut) }, 0.5},
		"the first is silent": {func(*io.PipeWriter) {}, 3},
		"the first freezes": {func(out *io.PipeWriter) {
			for _, err := out.Write(nulls); err == nil; _, err = out.Write(nulls) {
				time.Sleep(20 * time.Millisecond)
			}
		}, 3},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.startStudio()
				a, began := w.site("a"), time.Now()
				body, out := io.Pipe()
				defer out.Close()
				go func() {
					w.check(clip.Clip{Length: 10 * time.Second, Rate: rate}.Write(clip.RealTime(out, rate)))
					c.fail(out)
				}()
				w.send("talk?hold", body)
				viewer := a.monitor(w.forSeconds(24), "talk", 3, client.Options{})
				time.Sleep(5 * time.Second)
				w.held("talk", 20, rate).publish(0, toTheEnd, nil)
				time.Sleep(2 * time.Second)
				if events := w.originStatus().Events; len(events) != 1 || len(events[0].Standbys) != 1 || events[0].Seconds > 7.1 {
					w.Errorf("%+v", events)
				}
				w.between("seconds stalled", viewer().stalledAfter(began), 0, c.stalled)
				w.between("Mb/s afterwards", viewer().megabitsAt(began.Add(18*time.Second)), 0.9, 1.1)
				time.Sleep(2 * time.Minute)
				w.between("seconds recorded", monitorOf(w.recording("talk.ts")).length(), 21, 27)
			})
		})
	}
}

func TestTheOperatorIsToldWhatArrives(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		published := w.encoder("talk", 6, 2e6).publish(0, toTheEnd, nil)
		time.Sleep(1100 * time.Millisecond)
		if w.logged(`msg="receiving an event" event=talk format="H.264 `) != 1 {
			w.Error("the format is not logged within a second")
		}
		time.Sleep(4 * time.Second)
		e := w.originStatus().Events[0]
		if e.Picture != "H.264" || e.Width == 0 || e.KeyInterval != 2 || e.Rate < 1.8e6 || e.Rate > 2.2e6 || e.Warnings != nil {
			w.Errorf("%+v", e)
		}
		published()
	})
}

func TestAnIDServesAgainAndNoRecordingIsLost(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		a := w.site("a", cacheOf(0.1), withNoSpool)
		rehearsal, small := w.encoder("hall", 30, 2e6), w.encoder("hall@small", 30, rate)
		ofTheEvent := a.monitor(context.Background(), "hall", 28, client.Options{FromStart: true})
		small.publish(0, toTheEnd, nil)
		rehearsal.publish(0, toTheEnd, nil)()
		ofTheRecording := a.monitor(context.Background(), "hall", 2, client.Options{})
		time.Sleep(2 * time.Second)
		stored, err := a.api.Manifest(context.Background(), "hall")
		w.check(err)
		time.Sleep(3 * time.Second)

		second, third := w.encoder("hall", 4, rate), w.encoder("hall", 40, 1.5e6)
		second.publish(0, toTheEnd, nil)()
		third.began = time.Now()
		published := third.publish(0, toTheEnd, nil)
		w.isLive(third.attend(a, 4, client.Options{}))
		for _, viewer := range []func() *monitor{ofTheEvent, ofTheRecording} {
			if got := viewer().size; int(got) != len(rehearsal.data) {
				w.Errorf("a viewer of the rehearsal got %d bytes of %d", got, len(rehearsal.data))
			}
		}
		if _, got := a.get("/v1/videos/hall/play?v="+string(stored.Version), "Range: bytes=0-999"); !bytes.Equal(got, rehearsal.data[:1000]) {
			w.Errorf("a page that has the rehearsal gets %.100q", got)
		}

		published()
		names, _ := filepath.Glob(filepath.Join(w.config.Record, "*.ts"))
		var found []string
		for _, name := range names {
			name = filepath.Base(name)
			is := func(e *encoder) bool { return bytes.Equal(e.data, w.recording(name)) }
			found = append(found, fmt.Sprint(slices.IndexFunc([]*encoder{rehearsal, small, second, third}, is), " ", name))
		}
		slices.Sort(found)
		got := regexp.MustCompile(`-\d{4}-\d\d-\d\d-\d{4}(-2)?`).ReplaceAllString(strings.Join(found, ", "), "-DATE")
		if got != "0 hall-DATE.ts, 1 hall-DATE@small.ts, 2 hall-DATE.ts, 3 hall.ts" || found[1][2:] != strings.Replace(found[0][2:], ".", "@small.", 1) {
			w.Errorf("the recordings are %q", found)
		}
	})
}

func TestALinkGrantsNoOtherVideoByItsVersion(t *testing.T) {
	inWorld(t, func(w *world) {
		for n, id := range []string{"hall", "hall@small", "hall-2026-01-31-0930", "hall-2", "hallway", "hall@x/secret"} {
			w.addVideo(id, float64(2+n))
		}
		w.startOrigin()
		a := w.site("a")
		videos, err := a.api.Videos(context.Background())
		w.check(err)
		var served []string
		for _, m := range videos {
			if status, _ := a.get("/v1/videos/hall/play?v="+string(m.Version), "Range: bytes=0-99"); status == http.StatusPartialContent {
				served = append(served, m.ID)
			}
		}
		if got := fmt.Sprint(served); got != "[hall hall-2026-01-31-0930 hall@small]" {
			w.Error(got)
		}
	})
}

// Each world has an event or a channel in up to three renditions, sites behind links of any width, encoders that come
// back or stand by, and perhaps a restart of the origin.
func TestEventsInWorldsDrawnFromSeeds(t *testing.T) {
	suite.FullOnly(t)
	for seed := range *floorFlag / 2 {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			inWorld(t, func(w *world) { drawnEvent(w, dice{rand.New(rand.NewPCG(seed, 31))}) })
		})
	}
}

func drawnEvent(w *world, d dice) {
	const calmAfter, length = 50, 100
	if w.config.Scheme = schemes[d.IntN(len(schemes))]; d.oneIn(2) {
		w.config.Channels = fmt.Sprintf("hall=%ds", 10+d.IntN(30))
	}
	w.startStudio()
	ctx, began := w.forSeconds(length), time.Now()
	var viewers []func() *monitor
	for n := range 1 + d.IntN(2) {
		shape := fakenet.Shape{Rate: units.Rate(d.spread(1.2e6, 12e6)), Queue: units.Bytes(d.spread(30e3, 200e3))}
		shape.Delay = seconds(d.spread(0.001, 0.03))
		s := w.siteBehind(shape, uint64(n))
		w.Logf("site %d: %+v", n, shape)
		for range 1 + d.IntN(3) {
			viewers = append(viewers, s.monitor(ctx, "hall", float64(d.IntN(30)), client.Options{Wait: true}))
		}
	}

	encoders := []*encoder{w.held("hall", length+5, 3e6), w.held("hall@small", length+5, 500e3)}
	if d.oneIn(2) {
		encoders = append(encoders, w.held("hall@medium", length+5, 1.5e6))
	}
	for time.Since(began).Seconds() < calmAfter-20 {
		from, lasts := d.spread(1, 20)-1, d.spread(4, 15)
		for _, e := range encoders {
			e.publish(from, from+lasts, []error{nil, errDroppedOut}[d.IntN(2)])
		}
		time.Sleep(seconds(lasts + d.spread(1, 8) - 3)) // the next stands by if it comes early
		if d.oneIn(5) {
			w.origin.stop()
			w.startOrigin()
		}
	}
	for _, e := range encoders {
		e.publish(0, length-time.Since(began).Seconds()+1, nil)
	}
	for _, viewer := range viewers {
		m := viewer()
		w.between("seconds stalled once the encoders are steady", m.stalledAfter(began.Add(seconds(calmAfter+15))), 0, 2)
		w.between("Mb/s at the end", m.megabitsAt(began.Add(seconds(length-6))), 0.4, 3.3)
	}
	time.Sleep(2 * time.Minute)
	if w.config.Channels == "" && monitorOf(w.recording("hall.ts")).breaks > 0 {
		w.Error("the recording is not one timeline")
	}
}
