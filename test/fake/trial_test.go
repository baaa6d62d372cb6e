package fake

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video/units"
)

// This file runs a scenario under one system, and records what its viewers and links experience.

// system starts an origin and a site for each of a scenario's lines.
type system func(*world, *scenario) []testSite

// testSite is a site of either system.
type testSite struct {
	lan  *fakenet.Link
	host *fakenet.Host
	wan  *fakenet.Port
	// play writes the film to the screen, as a viewer on the given host of the LAN would get it.
	play    func(context.Context, *fakenet.Host, person, *screen) error
	connect connect
	proxy   *site // nil under plain HTTP
}

// deployPatchcast starts Patchcast in a scenario, with no --wan-rate. A proxy has no room for prefixes, since those
// would be filled before the viewers came. The scenario's event, if it has one, begins on return.
func deployPatchcast(w *world, sc *scenario) (sites []testSite) {
	for _, f := range sc.films {
		w.check(os.WriteFile(filepath.Join(w.library, f.id+".ts"), f.data, 0o644))
	}
	w.config.Scheme = sc.scheme
	w.startStudio()
	var began time.Time
	for i, line := range sc.lines {
		l := w.siteBehind(line.shape, uint64(i))
		play := func(ctx context.Context, host *fakenet.Host, p person, to *screen) error {
			return l.playOn(ctx, host, p, to, began)
		}
		sites = append(sites, testSite{lan: l.lan, host: l.host, wan: l.port, play: play, connect: l.connect, proxy: l.site})
	}
	began = time.Now()
	if f := sc.event; f != nil {
		e := &encoder{world: w, id: f.id, data: f.data, rate: units.Rate(8 * float64(len(f.data)) / f.length().Seconds())}
		e.publish(0, toTheEnd, nil)
	}
	return sites
}

// playOn implements testSite.play. The scenario's event, if any, began at the given time.
func (s *site) playOn(ctx context.Context, host *fakenet.Host, p person, to *screen, began time.Time) error {
	var options client.Options
	if to.isLive { // as far behind the edge as a plain player starts
		options.FromStart = true
		options.Start = max(0, min(time.Since(began), p.film.length())-plainBuffer).Truncate(plainSegment)
	}
	if p.isBrowser {
		to.first = p.film.offsetAt(options.Start)
		to.next = to.first
		return s.playInBrowser(ctx, host, to)
	}
	c := s.client(func(c *client.Config) { c.Network, c.Dial = host, host.Dial })
	viewing, err := c.Play(ctx, p.film.id, options)
	if err != nil {
		return err
	}
	defer viewing.Close()
	defer context.AfterFunc(ctx, func() { viewing.Close() })()
	_, err = io.Copy(to, viewing)
	return err
}

// playInBrowser resumes with a range request whenever a response breaks off, and gives up when a request brings
// nothing.
func (s *site) playInBrowser(ctx context.Context, host *fakenet.Host, to *screen) error {
	transport := &http.Transport{DialContext: host.Dial}
	defer transport.CloseIdleConnections()
	url := s.url + "/v1/videos/" + to.film.id + "/play"
	if to.isLive {
		url += ".ts?lead=6" // as in an event's HLS playlist
	}
	for {
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", to.next, len(to.film.data)-1))
		response, err := transport.RoundTrip(request)
		if err != nil {
			return err
		}
		if response.StatusCode != http.StatusPartialContent {
			why, _ := io.ReadAll(response.Body)
			response.Body.Close()
			return fmt.Errorf("%s: %s", response.Status, why)
		}
		n, err := io.Copy(to, response.Body)
		response.Body.Close()
		if err == nil || n == 0 || errors.Is(err, errWrongBytes) {
			return err
		}
	}
}

// trial is the result of running a scenario under one system.
type trial struct {
	viewers []experience
	offered units.Bytes // to the links of all sites, rival downloads included
	// overload is the most that a site's link was offered, over what it carried, in any overloadWindow with no outage.
	overload float64
}

const (
	overloadWindow = 30 // seconds
	tolerableStall = 2 * time.Second
)

// experience is what happened to one viewer.
type experience struct {
	hasBegun        bool
	waited, stalled time.Duration
	watched         time.Duration // known only for a person with habits
	refusals        int           // how often the viewer was given an error before any video, and tried again
	err             error
}

func (e experience) isSmooth() bool    { return e.err == nil && e.stalled < tolerableStall }
func (e experience) isRefused() bool   { return e.refusals > 0 }
func (e experience) isThrownOut() bool { return e.err != nil }

func (e experience) String() string {
	return fmt.Sprintf("waited %.1f s and stalled for %.1f s: %v", e.waited.Seconds(), e.stalled.Seconds(), e.err)
}

func (t trial) count(has func(experience) bool) (n int) {
	for _, e := range t.viewers {
		if has(e) {
			n++
		}
	}
	return n
}

// try runs a scenario under a system. It fails the test if a viewer gets a wrong byte, hangs, or is cut short with no
// error.
func try(t *testing.T, sc *scenario, deploy system) (result trial) {
	inWorld(t, func(w *world) {
		w.Cleanup(func() { time.Sleep(10 * time.Minute) }) // for connections to close
		sites := deploy(w, sc)
		ctx, stop := context.WithTimeout(context.Background(), time.Hour)
		defer stop()

		var viewers, links sync.WaitGroup
		overloads := make([]float64, len(sites))
		for i, s := range sites {
			downloads := w.serveDownloads(w.origin.host, w.wan, uint16(1000+i))
			links.Go(func() { sc.lines[i].wobble(ctx, s.wan, s.host, downloads) })
			links.Go(func() { overloads[i] = sc.lines[i].watchOverload(ctx, s.wan) })
		}
		if f := sc.freeze; f != nil {
			host := sites[0].host
			if f.isOrigin {
				host = w.origin.host
			}
			links.Go(func() { f.run(ctx, host) })
		}
		result.viewers = make([]experience, len(sc.people))
		for i, p := range sc.people {
			s := sites[p.site]
			host := w.net.Host(s.lan)
			if p.line != nil {
				own, downloads := host.Shape(s.lan, p.line.shape, uint64(i)), w.serveDownloads(s.host, s.lan, uint16(1000+i))
				links.Go(func() { p.line.wobble(ctx, own, host, downloads) })
			}
			viewers.Go(func() {
				time.Sleep(p.arrives)
				result.viewers[i] = w.watchAs(ctx, p, s, host, p.film == sc.event)
			})
		}
		viewers.Wait()
		if sc.afterwards != nil {
			sc.afterwards(w)
		}
		stop()
		links.Wait()

		for i, s := range sites {
			result.offered += s.wan.Counts().Offered
			result.overload = max(result.overload, overloads[i])
		}
	})
	return result
}

func (w *world) watchAs(ctx context.Context, p person, s testSite, host *fakenet.Host, isLive bool) experience {
	if p.habits.Stretches != nil {
		return w.actAs(ctx, p, s, host)
	}
	to := &screen{film: p.film, isLive: isLive}
	asked := time.Now()
	err, refusals := s.play(ctx, host, p, to), 0
	for ; err != nil && to.next == to.first && wait.For(ctx, time.Second); refusals++ { // as a plain player does
		err = s.play(ctx, host, p, to)
	}
	if errors.Is(err, errWrongBytes) || ctx.Err() != nil || err == nil && !to.isComplete() {
		w.Errorf("the viewer of %s at %v stopped at byte %d of %d: %v", p.film.id, p.arrives, to.next, len(p.film.data), err)
	}
	e := experience{hasBegun: to.hasBegun(), waited: time.Since(asked), stalled: to.stalled, refusals: refusals, err: err}
	if e.hasBegun {
		e.waited = to.began.Sub(asked)
	}
	return e
}

// wobble brings the line's trouble to a host's port, until ctx ends. Rivals download from the given address.
func (l wobblyLine) wobble(ctx context.Context, port *fakenet.Port, host *fakenet.Host, downloads string) {
	t := l.trouble
	for pause := t.after; t.kind != calm && wait.For(ctx, pause); pause = t.period - t.lasts {
		switch t.kind {
		case dip:
			narrow := l.shape
			narrow.Rate = t.rate
			port.Reshape(narrow)
		case cutOff:
			port.Cut(t.lasts)
		case rivals:
			for range t.downloads {
				go download(host, downloads, t.lasts)
			}
		case calm:
		}
		time.Sleep(t.lasts)
		port.Reshape(l.shape)
		if t.period == 0 {
			return
		}
	}
}

// run makes a host stand still from time to time, until ctx ends.
func (f freeze) run(ctx context.Context, host *fakenet.Host) {
	for wait.For(ctx, f.period) {
		host.Pause(f.lasts)
	}
}

// watchOverload samples a port once a second until ctx ends, and returns the value for trial.overload.
func (l wobblyLine) watchOverload(ctx context.Context, port *fakenet.Port) (worst float64) {
	t := l.trouble
	samples := []fakenet.Counts{port.Counts()}
	for wait.For(ctx, time.Second) {
		samples = append(samples, port.Counts())
		to := len(samples) - 1
		from := to - overloadWindow
		hasOutage := t.kind == cutOff && seconds(float64(to)) >= t.after && seconds(float64(from)) <= t.after+t.lasts
		if from < 0 || hasOutage {
			continue
		}
		offered, carried := samples[to].Offered-samples[from].Offered, samples[to].Carried-samples[from].Carried
		// An idle link may lose one of its few packets.
		if offered > rate.In(time.Second) {
			worst = max(worst, float64(offered)/float64(max(1, carried)))
		}
	}
	return worst
}
