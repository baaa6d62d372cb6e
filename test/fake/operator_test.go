package fake

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"patchcast/client"
	server "patchcast/internal/daemon"
	"patchcast/internal/wire"
)

// operatorView is the part of the status page's data that is not in the status.
type operatorView struct {
	Files     []wire.Skipped
	FileCount int `json:"file_count"`
	server.Viewings
}

func (d *daemon) operatorView(search string) (view operatorView) {
	_, body := d.get("/page.json?search=" + search)
	d.check(json.Unmarshal(body, &view))
	return view
}

func TestARefusedViewerWhoKeepsTryingCountsOnce(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 20)
		w.startOrigin()
		s := w.site("thin", told(rate/2), cacheOf(0.1))
		for range 16 {
			s.get("/v1/videos/a/play")
			time.Sleep(time.Second)
		}
		if status := s.status(); status.WAN.Refused != 1 || len(status.TurnedAway) != 1 || w.originStatus().Proxies[0].WAN.RefusedNow != 1 {
			w.Errorf("the site has %+v and %+v", status.WAN, status.TurnedAway)
		}
		if time.Sleep(time.Minute); s.status().WAN.RefusedNow != 0 {
			w.Error("the alert stays after the viewer has given up")
		}
	})
}

func TestThePageCountsEveryViewerAndDrawsTheNewest(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 30)
		w.startOrigin()
		s := w.site("here")
		c := s.client()
		for i := range 46 {
			viewing, err := c.Play(context.Background(), "a", client.Options{NoMulticast: i == 45})
			w.check(err)
			defer viewing.Close()
		}
		view := s.operatorView("")
		if last := view.Recent[len(view.Recent)-1]; view.All != 46 || len(view.Recent) != 40 || view.Recent[0].Sharing != 45 || last.Stream != 0 || last.Sharing != 1 {
			w.Errorf("the page has %+v", view)
		}
	})
}

func TestAViewerWhoRewindsAnEventCountsOnce(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startStudio()
		s := w.site("here")
		w.addVideo("source", 40)
		e := &encoder{world: w, id: "hall", data: w.files["source"], rate: rate}
		e.publish(0, toTheEnd, nil)
		time.Sleep(20 * time.Second)
		for _, options := range []client.Options{{FromStart: true}, {}} {
			viewing, err := s.client().Play(context.Background(), "hall", options)
			w.check(err)
			defer viewing.Close()
		}
		time.Sleep(4 * time.Second)
		view := s.operatorView("")
		if s.status().Viewers != 2 || view.All != 2 {
			w.Fatalf("the page has %+v", view)
		}
		bar := view.Recent[1]
		w.between("where the viewer at the edge has joined", bar.Joined/bar.Seconds, 0.75, 0.9)
		w.between("where its stream is", bar.At/bar.Seconds, 1, 1)
		time.Sleep(time.Minute)
	})
}

func TestRepairsAfterAnOutageOfTheOriginAreNoLossOnTheLAN(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 40)
		w.startOrigin()
		s := w.site("here", cacheOf(0.1))
		viewer := s.watch("a", 0)
		time.Sleep(5 * time.Second)
		w.origin.stop()
		time.Sleep(12 * time.Second)
		w.startOrigin()
		repaired := viewer().RepairBytes
		if loss := s.status().Receivers.Loss(); repaired == 0 || loss > 0.01 {
			w.Errorf("after %d bytes of repairs, the LAN is said to lose %.2f", repaired, loss)
		}
	})
}

func TestEveryFileThatIsNotOfferedCanBeSearchedFor(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 2)
		files := map[string]string{"song.mp3": "not a video", "disc.iso": "not a video", "zebra.mp4.part": "unfinished"}
		for i := range 1200 {
			files[fmt.Sprintf("._%d.mp4", i)] = "hidden"
		}
		for name := range files {
			w.check(os.WriteFile(filepath.Join(w.library, name), []byte("some bytes"), 0o644))
		}
		w.startOrigin()
		files["copy.ts"] = "being copied"
		for size := range 20 {
			w.check(os.WriteFile(filepath.Join(w.library, "copy.ts"), w.files["a"][:188*(size+1)], 0o644))
			time.Sleep(300 * time.Millisecond)
		}
		for _, name := range []string{"copy.ts", "song.mp3", "disc.iso", "zebra.mp4.part", "._1199.mp4"} {
			if found := w.origin.operatorView(name).Files; len(found) != 1 || !strings.Contains(found[0].Reason, files[name]) {
				w.Errorf("a search for %s finds %+v", name, found)
			}
		}
		if view := w.origin.operatorView(""); view.FileCount != 1204 || w.originStatus().Skipped[0].Path != "zebra.mp4.part" {
			w.Errorf("%d files are skipped, beginning with %+v", view.FileCount, w.originStatus().Skipped[0])
		}
	})
}
