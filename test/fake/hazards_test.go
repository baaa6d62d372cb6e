package fake

import (
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"patchcast/allocation"
	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/multicast"
	"patchcast/proxy"
)

// faultyNetwork wraps a host's multicast network, so that a test can make joins fail and sends block.
type faultyNetwork struct {
	multicast.Network
	joinFails  atomic.Bool
	sendBlocks atomic.Bool
}

func (n *faultyNetwork) Join(channel multicast.Channel) (multicast.ReceiveSocket, error) {
	if n.joinFails.Load() {
		return nil, errors.New("no buffer space available")
	}
	return n.Network.Join(channel)
}

func (n *faultyNetwork) Open(path multicast.Path, ttl int) (multicast.SendSocket, error) {
	socket, err := n.Network.Open(path, ttl)
	return blockingSocket{socket, &n.sendBlocks}, err
}

type blockingSocket struct {
	multicast.SendSocket
	blocks *atomic.Bool
}

func (s blockingSocket) Send(to netip.AddrPort, burst []byte, size int) error {
	for s.blocks.Load() {
		time.Sleep(100 * time.Millisecond)
	}
	return s.SendSocket.Send(to, burst, size)
}

func (n *faultyNetwork) atProxy(c *proxy.Config) { n.Network, c.Network = c.Network, n }

func TestAFailedJoinOfTheBaselineChannelIsTriedAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Scheme = allocation.Baseline
		w.serve(2, 10)
		var network faultyNetwork
		network.joinFails.Store(true)
		w.site("a", network.atProxy)
		time.Sleep(5 * time.Second)
		before := w.wan.Members()
		network.joinFails.Store(false)
		time.Sleep(2 * time.Second)
		if warned := w.logged("cannot join the origin's channel"); before != 0 || w.wan.Members() != 1 || warned != 1 {
			w.Errorf("%d members and then %d, with %d warnings", before, w.wan.Members(), warned)
		}
	})
}

func TestAPatchKeepsItsClaimPastTheCycleOnlyWhileItsViewerStays(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("v", 60)
		w.config.Prefix, w.config.Threshold = new(time.Duration(0)), new(time.Minute)
		w.startOrigin()
		l := w.siteBehind(fakenet.Shape{}, 1, told(10e6), func(c *proxy.Config) { c.MemoryBytes = 0 })
		first := l.watch("v", 0)
		time.Sleep(50 * time.Second)
		latecomer := l.play(client.Options{})
		w.smooth(first)

		time.Sleep(15 * time.Second)
		if s := l.status(); s.Viewers != 1 || s.Streams > 0 || s.WAN.Claimed < rate {
			w.Errorf("with the stream over and the patch under way: %d leases, and %v claimed", s.Viewers, s.WAN.Claimed)
		}
		w.check(latecomer.Close())
		time.Sleep(6 * time.Second)
		if claimed := l.status().WAN.Claimed; claimed > 0 {
			w.Errorf("%v is claimed for a viewer who has left", claimed)
		}
	})
}

func TestTheHealthCheckNoticesAPacerThatIsStuck(t *testing.T) {
	for _, role := range []string{"origin", "proxy"} {
		inWorld(t, func(w *world) {
			var network faultyNetwork
			heartbeat := make(chan struct{})
			if role == "origin" {
				network.Network, w.config.Network, w.config.Heartbeat = w.config.Network, &network, heartbeat
			}
			w.serve(0, 10)
			a := w.site("a", withMemory, func(c *proxy.Config) {
				if role == "proxy" {
					network.atProxy(c)
					c.Heartbeat = heartbeat
				}
			})
			d := map[string]*daemon{"origin": w.origin, "proxy": a.daemon}[role]
			expect := func(status int, text string, heartbeats int) {
				w.Helper()
				beats := 0
				for range 3 {
					select {
					case <-heartbeat:
						beats++
					case <-time.After(time.Second):
					}
				}
				if got, body := d.get("/healthz"); got != status || !strings.Contains(string(body), text) || beats != heartbeats {
					w.Errorf("the %s sent %d heartbeats, and answered %d: %s", role, beats, got, body)
				}
			}
			viewing := a.play(client.Options{})
			time.Sleep(2 * time.Second)
			expect(http.StatusOK, "ok", 3)
			time.Sleep(time.Second)
			network.sendBlocks.Store(true)
			time.Sleep(time.Second)
			// One heartbeat was already waiting to be read when the pacer got stuck.
			expect(http.StatusServiceUnavailable, "is stuck: its pacer", 1)
			network.sendBlocks.Store(false)
			expect(http.StatusOK, "ok", 3)
			w.check(viewing.Wait())
		})
	}
}
