//go:build linux

package e2e

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/fakenet"
	"patchcast/internal/video/units"
)

// transfer is a number of downloads that share a link.
type transfer struct {
	name  string
	shape fakenet.Shape
	flows int
	// outage, if it is not zero, is how long the link drops everything, from a third of the way through.
	outage time.Duration
}

const transferTime = 30 * time.Second

// What test/fake says about links holds only if its TCP behaves like the kernel's.
func TestLinksCarryAsMuchFakeTCPAsCubic(t *testing.T) {
	needIdleMachine(t)
	need(t, "nft")
	const ms = time.Millisecond
	for _, tr := range []transfer{
		{name: "a deep queue", shape: fakenet.Shape{Rate: 10e6, Queue: 250e3, Delay: 5 * ms}, flows: 1},
		{name: "a shallow queue", shape: fakenet.Shape{Rate: 5e6, Queue: 4500, Delay: 10 * ms}, flows: 1},
		{name: "a crowded shallow queue", shape: fakenet.Shape{Rate: 5e6, Queue: 4500, Delay: 10 * ms}, flows: 7},
		{name: "a long link", shape: fakenet.Shape{Rate: 30e6, Queue: 30e3, Delay: 40 * ms}, flows: 1},
		{name: "a policer", shape: fakenet.Shape{Rate: 5e6, Queue: 30e3, Policer: true, Delay: 10 * ms}, flows: 1},
		{name: "a crowded policer", shape: fakenet.Shape{Rate: 5e6, Queue: 30e3, Policer: true, Delay: 10 * ms}, flows: 7},
		{name: "far loss", shape: fakenet.Shape{Rate: 30e6, Queue: 250e3, Delay: 40 * ms, Loss: 0.01}, flows: 4},
		{name: "heavy loss", shape: fakenet.Shape{Rate: 30e6, Queue: 250e3, Delay: 10 * ms, Loss: 0.05}, flows: 4},
		{name: "an outage", shape: fakenet.Shape{Rate: 5e6, Queue: 60e3, Delay: 10 * ms}, flows: 1, outage: 3500 * ms},
	} {
		t.Run(tr.name, func(t *testing.T) {
			t.Parallel()
			kernel, fake := tr.byKernel(t), tr.byFake(t)
			t.Logf("the kernel's TCP brings %v, and the fake one %v", kernel, fake)
			if ratio := float64(fake) / float64(kernel); ratio < 0.8 || ratio > 1.25 {
				t.Errorf("the fake TCP brings %.2f times as much; want 0.8 to 1.25", ratio)
			}
		})
	}
}

func (tr transfer) byKernel(t *testing.T) units.Rate {
	l := line{rate: tr.shape.Rate, queue: tr.shape.Queue, delay: tr.shape.Delay, loss: tr.shape.Loss}
	if tr.shape.Policer {
		l.rate = 0
	}
	p := newPathBy(t, l, line{})
	if tr.shape.Policer {
		p.police(tr.shape.Rate, tr.shape.Queue)
	}

	var listener net.Listener
	check(t, p.originHost.within(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp", p.originAddr+":0")
		return err
	}))
	return tr.run(t, listener, listener.Addr().String(), p.host.dial, func() {
		p.filter("drop")
		time.Sleep(tr.outage)
		p.host.run("nft flush chain ip t in")
	})
}

func (tr transfer) byFake(t *testing.T) (goodput units.Rate) {
	synctest.Test(t, func(t *testing.T) {
		var network fakenet.Net
		link := network.Link("wan")
		sender, receiver := network.Host(link), network.Host(link)
		port := receiver.Shape(link, tr.shape, 1)
		address := netip.AddrPortFrom(sender.Addr(link), 80)
		goodput = tr.run(t, sender.Listen(address.Port()), address.String(), receiver.Dial, func() { port.Cut(tr.outage) })
		time.Sleep(10 * time.Minute) // for connections to close
	})
	return goodput
}

type dialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// run downloads from the listener for transferTime, and returns the combined goodput. It calls cut to begin the outage.
func (tr transfer) run(t *testing.T, listener net.Listener, address string, dial dialFunc, cut func()) units.Rate {
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, rand.NewChaCha8([32]byte{}))
			}()
		}
	}()

	ctx, cancel := context.WithTimeout(t.Context(), transferTime)
	defer cancel()
	var received atomic.Int64
	var flows sync.WaitGroup
	for range tr.flows {
		flows.Go(func() {
			conn, err := dial(ctx, "tcp", address)
			if err != nil {
				t.Error(err)
				return
			}
			context.AfterFunc(ctx, func() { conn.Close() })
			n, _ := io.Copy(io.Discard, conn)
			received.Add(n)
		})
	}
	if tr.outage > 0 {
		time.Sleep(transferTime / 3)
		cut()
	}
	flows.Wait()
	return units.Rate(8 * float64(received.Load()) / transferTime.Seconds())
}
