package fake

import (
	"bytes"
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/suite"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/proxy"
)

var chaosFlag = flag.Uint64("chaos", 0, "how many worlds each test of random faults runs (default 1, or 4 in the full run)")

func worlds() uint64 { return cmp.Or(*chaosFlag, suite.Pick[uint64](1, 4)) }

// chaos is a world with a standby origin and two sites. The second site is behind a shaped WAN link.
type chaos struct {
	*world
	random  *rand.Rand
	standby *standby
	sites   []*site
	line    *fakenet.Port
	tally   *tally
	event   *encoder
}

// tally accumulates counts across all the worlds of the test.
type tally struct{ clients, browsers, live, turnedAway, moves, parity atomic.Int64 }

var usualLine = fakenet.Shape{Rate: 30 * rate, Queue: 200e3, Delay: 5 * time.Millisecond}

func newChaos(w *world, seed uint64, tally *tally) *chaos {
	w.Cleanup(func() { time.Sleep(10 * time.Minute) }) // for connections to close
	c := &chaos{world: w, random: rand.New(rand.NewPCG(seed, 9)), tally: tally}
	w.config.Scheme, w.config.Encrypt = schemes[seed%4], c.random.IntN(2) == 0
	w.config.Replan, w.config.HalfLife, w.config.Grain = 5*time.Second, 10*time.Second, 2*time.Second
	w.addVideo("u", 15)
	w.addVideo("v", 30)
	w.startStudio()
	c.standby = w.standby(w.library)
	vary := func(config *proxy.Config) {
		config.MemoryBytes, config.Encrypt = int64(c.random.IntN(2))<<22, c.random.IntN(2) == 0
		if c.random.IntN(4) > 0 {
			c.standby.named(config)
		}
	}
	shaped := func(config *proxy.Config) { c.line = config.Network.(*fakenet.Host).Shape(w.wan, usualLine, seed) }
	c.sites = []*site{w.site("a", cacheOf(20), vary), w.site("b", cacheOf(5), vary, shaped)}
	return c
}

// fault injects a random fault, and returns a function that ends it.
func (c *chaos) fault() (mend func()) {
	w, random := c.world, c.random
	s, link := c.sites[random.IntN(len(c.sites))], w.wan
	if random.IntN(2) == 0 {
		link = s.lan
	}
	own := rand.New(rand.NewPCG(random.Uint64(), 0))
	tamper := func(change func([]byte) []byte) func() { link.Tamper(change); return func() { link.Tamper(nil) } }
	switch random.IntN(12) {
	case 0:
		change, _ := lose(0.3 * random.Float64())
		return tamper(change)
	case 1:
		return tamper(bursts(own))
	case 2:
		return tamper(func([]byte) []byte { return nil })
	case 3:
		return tamper(func(packet []byte) []byte {
			if own.IntN(100) == 0 {
				packet[own.IntN(len(packet))]++
			}
			return packet
		})
	case 4:
		link.Delay(disorder(own, 100*time.Millisecond))
		return func() { link.Delay(nil) }
	case 5:
		link.Forget()
	case 6:
		w.origin.stop()
		return w.startOrigin
	case 7:
		c.tally.parity.Add(int64(s.status().Sent.Parity))
		s.stop()
		return s.start
	case 8:
		if files, _ := filepath.Glob(filepath.Join(s.config.Cache, "prefixes", "*")); len(files) > 0 {
			path := files[random.IntN(len(files))]
			data, _ := os.ReadFile(path)
			data = data[:random.IntN(len(data)+1)]
			if len(data) > 0 {
				data[random.IntN(len(data))]++
			}
			w.check(os.WriteFile(path, data, 0o644))
		}
	case 9:
		c.standby.stop()
		return c.standby.start
	case 10:
		narrow := rate * units.Rate(2+random.IntN(6))
		c.line.Reshape(fakenet.Shape{Rate: narrow, Queue: 30e3, Delay: 30 * time.Millisecond, Loss: 0.02})
		return func() { c.line.Reshape(usualLine) }
	case 11:
		c.line.Cut(seconds(3 * random.Float64()))
	}
	return func() {}
}

// persist starts publishing the whole clip. The returned function reports whether the event is still in progress. If
// the encoder has been disconnected, that function also resumes publishing from the end of the recording.
func (e *encoder) persist() func() bool {
	answers, ended := make(chan int, 1), false
	publishFrom := func(second float64) {
		wait := e.publish(second, toTheEnd, nil)
		go func() { answers <- wait() }()
	}
	publishFrom(0)
	return func() bool {
		select {
		case status := <-answers:
			events := e.originStatus().Events
			// An encoder that was disconnected just before the end has too few bytes left for the origin to recognise
			// them as MPEG-TS.
			if len(events) > 0 && status == http.StatusUnsupportedMediaType {
				e.unsent.Store(int64(len(e.data)) - int64(events[0].Recorded))
				if e.unsent.Load() > 4*188 {
					e.Errorf("the encoder is refused with %d bytes left", e.unsent.Load())
				}
			}
			if ended = status == http.StatusOK || len(events) == 0; !ended {
				const halfPacket = 94 // keeps the offset from rounding down to the previous TS packet
				publishFrom(float64(events[0].Recorded+halfPacket) * 8 / float64(e.rate))
			}
		default:
		}
		return !ended
	}
}

// publish starts the event, in some worlds on the standby. It returns the same kind of function as persist.
func (c *chaos) publish() (keepOnAir func() bool) {
	e := c.encoder("talk", 70, rate)
	c.event = e
	lacksStandby := func(s *site) bool { return len(s.config.StandbyOrigins) == 0 }
	if slices.ContainsFunc(c.sites, lacksStandby) || c.random.IntN(2) == 0 {
		return e.persist()
	}
	var keep func() bool
	c.standby.at(c.world, func() { keep = e.persist() })
	return func() (isOn bool) {
		c.standby.at(c.world, func() { isOn = keep() })
		// Once the event ends, copy the recording to the first origin as an operator would, for the viewers who have
		// not started yet.
		recording, copied := filepath.Join(c.standby.config.Record, "talk.ts"), filepath.Join(c.library, "talk.ts")
		if _, err := os.Stat(copied); !isOn && err != nil {
			c.check(os.Link(recording, copied))
		}
		return isOn
	}
}

// visit is what one viewer requests. The viewer must receive the end of the file, and no fewer bytes than least.
type visit struct {
	site     *site
	id       string
	options  client.Options
	minBytes int
}

func (c *chaos) visit(n int) visit {
	v := visit{site: c.sites[c.random.IntN(2)], id: []string{"u", "v"}[min(1, c.random.IntN(1+n/6))]}
	v.options.Start = seconds(float64(c.random.IntN(4)/3) * 10)
	v.minBytes = len(c.files[v.id]) - int(rate.In(v.options.Start)) - 10_000
	switch n % 8 {
	case 3:
		v.id, v.options, v.minBytes = "talk", client.Options{FromStart: true}, len(c.files["talk"])
	case 7:
		v.id, v.options, v.minBytes = "talk", client.Options{}, 1
	}
	return v
}

// byClient plays the video with a client. It retries while Play fails, as when a daemon is down: an explicit error from
// Play is acceptable.
func (v visit) byClient(ctx context.Context, c *client.Client) ([]byte, error) {
	viewing, err := c.Play(ctx, v.id, v.options)
	for ; err != nil && ctx.Err() == nil; time.Sleep(time.Second) {
		viewing, err = c.Play(ctx, v.id, v.options)
	}
	if err != nil {
		return nil, err
	}
	defer viewing.Close()
	defer context.AfterFunc(ctx, func() { viewing.Close() })()
	return io.ReadAll(viewing)
}

// byBrowser plays the video over HTTP. Like a browser, it resumes with a range request whenever its connection breaks.
func (v visit) byBrowser(ctx context.Context, host *fakenet.Host) (got []byte, err error) {
	transport := &http.Transport{DialContext: host.Dial}
	defer transport.CloseIdleConnections()
	for ; ctx.Err() == nil; time.Sleep(time.Second) {
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, v.site.url+"/v1/videos/"+v.id+"/play", nil)
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-", len(got)))
		response, err := transport.RoundTrip(request)
		if err != nil {
			continue
		}
		more, err := io.ReadAll(response.Body)
		response.Body.Close()
		if response.StatusCode == http.StatusPartialContent {
			if got = append(got, more...); err == nil {
				return got, nil
			}
		}
	}
	return got, ctx.Err()
}

// viewer returns a function that runs viewer number n and checks every byte that it receives.
func (c *chaos) viewer(n int) func() {
	v, after := c.visit(n), seconds(60*c.random.Float64())
	player, host := v.site.client(), c.net.Host(v.site.lan)
	count, watch := &c.tally.clients, func(ctx context.Context) ([]byte, error) { return v.byClient(ctx, player) }
	if v.id == "talk" {
		count = &c.tally.live
	} else if n%3 == 0 {
		count, watch = &c.tally.browsers, func(ctx context.Context) ([]byte, error) { return v.byBrowser(ctx, host) }
	}
	return func() {
		time.Sleep(after)
		ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
		defer cancel()
		got, err := watch(ctx)
		want := c.files[v.id]
		if v.id == "talk" {
			want = want[:len(want)-int(c.event.unsent.Load())]
		}
		who := fmt.Sprintf("viewer %d of %s at %s", n, v.id, v.site.config.Name)
		switch {
		case !bytes.Contains(want, got):
			c.Errorf("%s got wrong bytes, among %d: %v", who, len(got), err)
		case ctx.Err() != nil:
			c.Errorf("%s hangs, after %d right bytes: %v", who, len(got), err)
		case isFull(err) && len(got) == 0:
			c.tally.turnedAway.Add(1)
		case err != nil:
			c.Errorf("%s has failed, after %d right bytes: %v", who, len(got), err)
		case !bytes.HasSuffix(want, got) || len(got) < min(v.minBytes, len(want)):
			c.Errorf("%s got %d right bytes and no error, but not all that it asked for", who, len(got))
		default:
			count.Add(1)
		}
	}
}

// Every fault here is shorter than a viewer's timeout. So every viewer must get every byte, unless the proxy
// refuses it at the start.
func TestChaos(t *testing.T) {
	var tally tally
	for seed := range worlds() {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			inWorld(t, func(w *world) {
				c := newChaos(w, seed, &tally)
				keepOnAir := c.publish()
				time.Sleep(time.Second) // for the event to begin
				var viewers sync.WaitGroup
				for n := range 25 {
					viewers.Go(c.viewer(n))
				}
				for began := time.Now(); time.Since(began) < 90*time.Second; time.Sleep(seconds(3 * c.random.Float64())) {
					mend := c.fault()
					time.Sleep(seconds(6 * c.random.Float64()))
					mend()
					keepOnAir()
				}
				for keepOnAir() {
					time.Sleep(time.Second)
				}
				viewers.Wait()
				time.Sleep(30 * time.Second)
				c.hasNothingLeft()
			})
		})
	}
	t.Logf("intact: %d clients, %d browsers and %d viewers of events; %d were stopped for a full link; %d failovers; %v of parity",
		tally.clients.Load(), tally.browsers.Load(), tally.live.Load(), tally.turnedAway.Load(), tally.moves.Load(), units.Bytes(tally.parity.Load()))

	// A proxy that refused every viewer would pass the checks above, so check how many were served. A full link stops
	// about 3 viewers in 10,000.
	fewest := min(tally.clients.Load(), tally.browsers.Load(), tally.live.Load())
	intact := tally.clients.Load() + tally.browsers.Load() + tally.live.Load()
	if fewest == 0 || tally.turnedAway.Load() > 1+intact/50 {
		t.Error("too few viewers were served")
	}
}

func (c *chaos) hasNothingLeft() {
	c.tally.moves.Add(int64(c.logged("moving to another")))
	for _, s := range c.sites {
		status := s.status()
		c.tally.parity.Add(int64(status.Sent.Parity))
		if status.Viewers+status.Streams > 0 || status.Standby() != "" {
			c.Errorf("something is left: %+v", status)
		}
	}
	for _, status := range []wire.OriginStatus{c.originStatus(), c.standby.status()} {
		if status.Leases+status.Streams > 0 {
			c.Errorf("something is left: %+v", status)
		}
	}
}
