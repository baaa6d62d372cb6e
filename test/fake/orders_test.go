package fake

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"patchcast/allocation"
	"patchcast/client"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/origin"
	"patchcast/proxy"
)

// order gives a command to an origin, and fails the test if it is refused.
func (d *daemon) order(command string) {
	d.Helper()
	if a := d.do(http.MethodPost, "/v1/commands", command, "Authorization: Bearer "+publisherToken); a.status != http.StatusOK {
		d.Fatalf("%s: %d %s", command, a.status, a.body)
	}
}

func (s *site) holdsAll(id string) bool {
	return s.status().HeldBytes[id] == units.Bytes(len(s.files[id]))
}

func (s *site) bytesOnDisk() (n int64) {
	s.check(filepath.WalkDir(s.config.Cache, func(_ string, entry fs.DirEntry, err error) error {
		if info, failed := entry.Info(); err == nil && failed == nil && !entry.IsDir() {
			n += info.Size()
		}
		return nil
	}))
	return n
}

func (w *world) sites(n int, changes ...func(*proxy.Config)) (all []*site) {
	for i := range n {
		all = append(all, w.site(fmt.Sprint("site ", i), changes...))
		time.Sleep(170 * time.Millisecond) // so that their reports are out of step
	}
	return all
}

func TestAPinnedVideoReachesSixSitesByOneStream(t *testing.T) {
	for _, scheme := range []allocation.Scheme{allocation.Dynamic, allocation.Merge, allocation.Baseline} {
		inWorld(t, func(w *world) {
			w.addVideo("course/1", 20)
			w.addVideo("course/2", 12)
			w.addVideo("other", 20)
			w.config.Scheme, w.config.PublishToken, w.config.Prefix = scheme, publisherToken, new(time.Second)
			w.startOrigin()
			sites := w.sites(6, cacheOf(36), withNoSpool)
			drop, _ := lose(0.01)
			w.wan.Tamper(drop)
			before := w.sentByOrigin()
			w.origin.order(`{"verb": "pin", "id": "course/1"}`)
			w.origin.order(`{"verb": "pin", "id": "course/2"}`)
			w.await("the pins are done", func() bool {
				pins := w.originStatus().Pins
				return pins[0].Done == 6 && pins[1].Done == 6
			})
			copies := (w.sentByOrigin() - before) / 32
			w.Logf("%v: %.2f copies", scheme, copies)
			w.between("copies", copies, 0.9, 1.1)

			w.smooth(sites[0].watch("other", 0))
			if s := sites[0]; !s.holdsAll("course/1") || !s.holdsAll("course/2") || s.status().Viewers > 0 {
				w.Errorf("after another video has passed, the site has %+v", s.status())
			}
		})
	}
}

func TestAPinWaitsForItsHoursAndSaysWhereItDoesNotFit(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 20)
		w.addVideo("b", 20)
		w.config.PublishToken, w.config.Prefix = publisherToken, new(2*time.Second)
		w.startOrigin()
		large, small, spared := w.site("large"), w.site("small", cacheOf(10)), w.site("spared")
		from := time.Now().Truncate(time.Minute).Add(2 * time.Minute)
		hours := from.Format("15:04") + "-" + from.Add(time.Hour).Format("15:04")
		w.origin.order(`{"verb": "pin", "id": "a", "hours": "` + hours + `"}`)
		w.origin.order(`{"verb": "unpin", "id": "a", "sites": ["spared"]}`)
		w.origin.stop()
		w.startOrigin()

		time.Sleep(time.Until(from) - time.Second)
		pin := w.originStatus().Pins[0]
		if pin.Sites != 2 || pin.Done != 0 || !strings.Contains(pin.Unfinished[0].Problem, "does not fit") ||
			pin.Unfinished[0].Site != "small" || pin.Unfinished[1].WaitsFor != wire.Hours(hours) {
			w.Errorf("before its hours, the pin is %+v", pin)
		}
		time.Sleep(15 * time.Second) // a site that is alone does not wait for the play rate
		if !large.holdsAll("a") || small.status().HeldBytes["b"] == 0 || spared.holdsAll("a") {
			w.Errorf("within its hours, the pin is %+v", w.originStatus().Pins)
		}
		late := w.site("late")
		w.await("a new site has it", func() bool { return late.holdsAll("a") })
	})
}

func TestAWithdrawnVideoIsGoneEverywhereWithinFiveSeconds(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 120)
		w.addVideoAt("a@small", 120, rate/2)
		w.config.PublishToken = publisherToken
		w.startOrigin()
		standby := w.standby(w.library)
		s, away := w.site("here", standby.named, withMemory), w.site("away", standby.named)
		away.stop()
		viewing, err := s.client().Play(context.Background(), "a", client.Options{})
		w.check(err)
		defer viewing.Close()
		ended := make(chan error, 2)
		go func() {
			_, err := io.Copy(io.Discard, viewing)
			ended <- err
		}()
		go func() {
			_, body := s.get("/v1/videos/a/play")
			ended <- fmt.Errorf("the browser got %d bytes", len(body))
		}()
		time.Sleep(20 * time.Second)

		w.origin.order(`{"verb": "withdraw", "id": "a"}`)
		time.Sleep(5 * time.Second)
		if len(ended) < 2 {
			w.Errorf("%d of two viewings have ended", len(ended))
		}
		isGone := func(daemons ...*daemon) {
			w.Helper()
			for _, d := range daemons {
				_, list := d.get("/v1/videos")
				status, body := d.get("/v1/videos/a/data")
				if strings.Contains(string(list), `"a`) || status != http.StatusGone || !strings.Contains(string(body), "withdrawn") {
					w.Errorf("%s lists %s, and answers %d %.100s", d.url, list, status, body)
				}
			}
		}
		isGone(w.origin, standby.daemon, s.daemon)
		if status := s.status(); s.bytesOnDisk() > 1000 || status.MemoryUsed+units.Bytes(status.Streams+status.Viewers) > 0 {
			w.Errorf("the site has %d bytes on disk, and %+v", s.bytesOnDisk(), status)
		}
		if _, err := os.Stat(filepath.Join(w.library, "a.ts")); err != nil {
			w.Error(err)
		}

		// The standby alone tells a site that was away, after a restart of its own.
		w.origin.stop()
		standby.stop()
		standby.start()
		away.start()
		w.await("the site that was away has dropped it", func() bool { return away.bytesOnDisk() < 1000 })
		isGone(standby.daemon, away.daemon)

		standby.order(`{"verb": "restore", "id": "a"}`)
		w.startOrigin()
		w.await("the origin has heard of that", func() bool { return w.originStatus().Videos == 2 })
		w.await("the site offers it", func() bool { return s.status().Videos == 2 })
		w.smooth(s.watch("a", 0))
	})
}

func TestOnlyThePublishTokenGivesOrders(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 2)
		w.config.Open, w.config.Token, w.config.PublishToken = false, "every site has this", publisherToken
		w.startOrigin()
		const sites, publisher = "Authorization: Bearer every site has this", "Authorization: Bearer " + publisherToken
		for _, c := range []struct {
			path, body, header string
			status             int
			says               string
		}{
			{"/v1/commands", `{"verb": "withdraw", "id": "a"}`, "", 401, "--publish-token-file"},
			{"/v1/commands", `{"verb": "withdraw", "id": "a"}`, sites, 403, "may only read"},
			{"/v1/orders", `[{"verb": "withdraw", "id": "a", "given_unix_ms": 1, "signature": "00"}]`, sites, 200, "[]"},
			{"/v1/commands", `{"verb": "withdraw", "id": "A"}`, publisher, 404, "nearest id"},
			{"/v1/commands", `{"verb": "burn", "id": "a"}`, publisher, 400, "verb"},
			{"/v1/commands", `{"verb": "pin", "id": "a", "hours": "at night"}`, publisher, 400, "22:00-06:00"},
			{"/v1/commands", `{"verb": "pin", "id": "a", "sites": ["nowhere"]}`, publisher, 404, "nowhere"},
		} {
			if a := w.origin.do(http.MethodPost, c.path, c.body, c.header); a.status != c.status || !strings.Contains(string(a.body), c.says) {
				w.Errorf("%s: %d %s", c.body, a.status, a.body)
			}
		}
		if status, _ := w.origin.get("/v1/videos/a/data", sites); status != http.StatusOK {
			w.Errorf("the video is answered with %d", status)
		}

		w.origin.stop()
		w.check(os.WriteFile(filepath.Join(w.config.State, "orders.json"), []byte(`{"kind": "orders", "ver`), 0o644))
		if err := origin.Serve(w.Context(), w.origin.host.Listen(port), w.config); err == nil || !strings.Contains(err.Error(), "orders.json") {
			w.Errorf("with damaged orders, the origin says %v", err)
		}
	})
}

func TestAWithdrawalCoversWhatAClientHoldsAndWhatTheIDBecomes(t *testing.T) {
	inWorld(t, func(w *world) {
		for _, id := range []string{"caf\u00e9", "caf\u00e9-2027-01-02-1000", "caf\u00e9-au-lait"} {
			w.addVideo(id, 10)
		}
		w.config.PublishToken = publisherToken
		w.startOrigin()
		s := w.site("here")
		viewing, err := s.client().Play(context.Background(), "caf\u00e9", client.Options{})
		w.check(err)
		defer viewing.Close()
		w.check(viewing.Wait())
		w.origin.order(`{"verb": "withdraw", "id": "cafe\u0301"}`)
		time.Sleep(5 * time.Second)
		if _, err := viewing.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "withdrawn") || s.status().Videos != 1 {
			w.Errorf("a read gives %v, and the site offers %d videos", err, s.status().Videos)
		}
	})
}
