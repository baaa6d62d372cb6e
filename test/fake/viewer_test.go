package fake

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/proxy"
)

func (s *site) play(options client.Options, changes ...func(*client.Config)) *client.Viewing {
	viewing, err := s.client(changes...).Play(context.Background(), "v", options)
	s.check(err)
	s.Cleanup(func() { viewing.Close() })
	return viewing
}

func TestAReaderThatPausesLosesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(6, 10)
		viewing := w.site("a").play(client.Options{})
		time.Sleep(time.Minute)
		got, err := io.ReadAll(viewing)
		if r := viewing.Report(); err != nil || !bytes.Equal(got, w.files["v"]) || r.RepairBytes > 0 || r.Stalls > 0 {
			w.Errorf("%d bytes, %+v, %v", len(got), r, err)
		}
	})
}

func TestNoMulticastStartsNoStream(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(6, 10)
		a, began := w.site("a"), time.Now()
		viewing := a.play(client.Options{NoMulticast: true})
		w.check(viewing.Wait())
		w.between("seconds taken", time.Since(began).Seconds(), 18.5, 19.2)
		if r := viewing.Report(); r.PatchBytes != int64(len(w.files["v"])) || r.Stalls > 0 || a.lan.Multicast.Load()+w.wan.Multicast.Load() > 0 {
			w.Errorf("%+v, with %d bytes multicast", r, a.lan.Multicast.Load())
		}
	})
}

// plug wraps a client's dialer, so that a test can cut its connections as if its cable were unplugged.
type plug struct {
	mu    sync.Mutex
	conns []net.Conn
	out   bool
}

func (p *plug) through(c *client.Config) {
	dial := c.Dial
	c.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.conns = append(p.conns, conn); p.out && err == nil {
			return nil, errors.Join(conn.Close(), errors.New("unplugged"))
		}
		return conn, err
	}
}

func (p *plug) pull() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.out = true
	for _, conn := range p.conns {
		conn.Close()
	}
}

func TestAStreamThatNobodyWatchesStops(t *testing.T) {
	eachPatching(t, func(w *world) {
		w.serve(2, 10)
		a := w.site("a")
		streams := func(want int) {
			w.Helper()
			before := a.lan.Multicast.Load() + w.wan.Multicast.Load() + int64(a.status().Received.Unicast)
			time.Sleep(time.Second)
			flows := a.lan.Multicast.Load()+w.wan.Multicast.Load()+int64(a.status().Received.Unicast) > before
			if status := w.originStatus(); a.status().Streams != want || status.Leases != want || flows != (want > 0) {
				w.Errorf("%d streams on the LAN, %d leases at the origin, video flows: %v; want %d", a.status().Streams, status.Leases, flows, want)
			}
		}
		var cable plug
		polite, crashing := a.play(client.Options{}), a.play(client.Options{}, cable.through)
		time.Sleep(6 * time.Second)
		w.check(polite.Close())
		streams(1)
		cable.pull()
		time.Sleep(wire.LeaseTerm)
		streams(0)
		w.check(crashing.Close())

		again := a.play(client.Options{})
		time.Sleep(3 * time.Second)
		streams(1)
		w.check(again.Close())
		time.Sleep(100 * time.Millisecond)
		streams(0)
		if n := a.lan.Members(); n != 0 {
			w.Errorf("%d memberships are left on the LAN", n)
		}
	})
}

// lose returns a Tamper function that drops a random share of the packets, and a counter of the video bytes dropped.
func lose(share float64) (func([]byte) []byte, *int64) {
	random, lost := rand.New(rand.NewPCG(1, 2)), new(int64)
	return func(packet []byte) []byte {
		if random.Float64() < share {
			if !isParity(packet) {
				*lost += int64(len(packet) - 24)
			}
			return nil
		}
		return packet
	}, lost
}

func TestOnlyLostPacketsAreRepaired(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(6, 10)
		a := w.site("a", withMemory)
		tamper, lost := lose(0.05)
		a.lan.Tamper(tamper)
		// In about one run in fifty, the viewer has one of the lost packets without counting a repair.
		if r := w.smooth(a.watch("v", 0)); r.RepairBytes > *lost || r.RepairBytes < *lost-int64(video.PacketSize) || *lost == 0 {
			w.Errorf("%d bytes lost and %d repaired", *lost, r.RepairBytes)
		}
		if got := a.status().Received.Unicast; got > 0 {
			w.Errorf("%d bytes of repairs troubled the origin", got)
		}
	})
}

func TestAProxyRepairsItsLossesOnceForAllItsViewers(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(6, 10)
		a := w.site("a")
		tamper, lost := lose(0.05)
		w.wan.Tamper(tamper)
		r := w.smooth(a.watch("v", 0), a.watch("v", 1), a.watch("v", 2))
		if got := int64(w.originStatus().Receivers.Repair); got != *lost || *lost == 0 || r.RepairBytes > 0 {
			w.Errorf("%d bytes lost; the proxy repaired %d, and its viewers %d", *lost, got, r.RepairBytes)
		}
	})
}

func TestPlayGoesOnWithoutMulticast(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(6, 10)
		a := w.site("a", withMemory)
		block := func([]byte) []byte { return nil }
		a.lan.Tamper(block)
		w.wan.Tamper(block)
		time.AfterFunc(12*time.Second, func() { a.lan.Tamper(nil) })
		w.between("multicast once it is back", inSeconds(w.smooth(a.watch("v", 0)).MulticastBytes), 6, 7)
		if gone, back := w.logged("multicast does not arrive"), w.logged("multicast arrives again"); gone != 2 || back != 1 {
			w.Errorf("logged as gone %d times and as back %d; want once for each tier, and once", gone, back)
		}
	})
}

func TestAlteredPacketsNeverReachTheViewer(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(6, 10)
		a, count := w.site("a", withMemory), 0
		// The proxy relays the corrupted packets, and caches them in memory.
		w.wan.Tamper(func(packet []byte) []byte {
			if count++; count%300 == 0 {
				packet[100]++
			}
			return packet
		})
		if r := w.smooth(a.watch("v", 0), a.watch("v", 9)); r.RepairBytes == 0 || w.logged("a block from the origin failed") == 0 {
			w.Errorf("%+v; want the damage found and mended", r)
		}
	})
}

func TestAViewerGivesUpOnAProxyThatIsGone(t *testing.T) {
	inWorld(t, func(w *world) {
		w.serve(6, 10)
		a := w.site("a")
		viewing := a.play(client.Options{})
		time.Sleep(3 * time.Second)
		a.stop()
		began := time.Now()
		got, err := io.ReadAll(viewing)
		if err == nil || !strings.Contains(err.Error(), "cannot reach the proxy") || len(got) == 0 || !bytes.HasPrefix(w.files["v"], got) {
			w.Errorf("%d bytes, %v", len(got), err)
		}
		w.between("seconds until it gave up", time.Since(began).Seconds(), upstream.RetryTimeout.Seconds(), upstream.RetryTimeout.Seconds()+2)
	})
}

func TestAFileReplacedInMidPlayIsNeverMixed(t *testing.T) {
	eachScheme(t, func(w *world) {
		w.serve(3, 10)
		viewing, old := w.site("a").play(client.Options{}), w.files["v"]
		time.Sleep(5 * time.Second)
		w.addVideo("v", 20)
		w.check(os.Chtimes(filepath.Join(w.library, "v.ts"), time.Time{}, time.Now()))
		if got, err := io.ReadAll(viewing); err == nil || !strings.Contains(err.Error(), "replaced") || !bytes.HasPrefix(old, got) {
			w.Errorf("%d bytes, %v", len(got), err)
		}
	})
}

func TestTokens(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Open, w.config.Token = false, "for proxies"
		w.serve(0, 0)
		a := w.site("a", func(c *proxy.Config) { c.OriginToken = "for proxies" })
		a.stop()
		a.config.Open, a.config.Token = false, "for viewers"
		a.start()

		for _, d := range []*daemon{w.origin, a.daemon} {
			for _, route := range []string{"/v1/videos", "/v1/videos/v/data", "/v1/status", "/"} {
				if status, _ := d.get(route); status != 401 {
					w.Errorf("%s with no token: %d", route, status)
				}
			}
		}
		if status, _ := w.origin.get("/v1/videos", "Authorization: Bearer for viewers"); status != 401 {
			w.Errorf("a viewer's token at the origin: %d", status)
		}
		if _, err := a.client().List(context.Background()); wire.StatusOf(err) != 401 || !strings.Contains(err.Error(), "--token-file") {
			w.Errorf("a client with no token: %v", err)
		}
		w.check(a.play(client.Options{}, func(c *client.Config) { c.Token = "for viewers" }).Wait())
		if w.logged("for viewers")+w.logged("for proxies") > 0 {
			w.Error("a token is in the log")
		}
	})
}
