package multicast_test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/fakenet"
	"patchcast/multicast"
)

var (
	quiet = slog.New(slog.DiscardHandler)
	group = netip.MustParseAddrPort("239.192.0.1:5004")
)

func noise(n int) []byte {
	data := make([]byte, n)
	rand.NewChaCha8([32]byte{byte(n)}).Read(data)
	return data
}

// arrival is one call of a handler.
type arrival struct {
	after       time.Duration
	first, size int
}

// recorder rebuilds a file from what a handler is given.
type recorder struct {
	mu       sync.Mutex
	start    time.Time
	data     []byte
	arrivals []arrival
}

func (r *recorder) handle(first multicast.Index, data []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	copy(r.data[int(first)*multicast.PayloadSize:], data)
	r.arrivals = append(r.arrivals, arrival{time.Since(r.start), int(first), len(data)})
}

// rig is a sender and a receiver on a fake link.
type rig struct {
	*testing.T
	net      *fakenet.Net
	link     *fakenet.Link
	sender   *multicast.Sender
	receiver *multicast.Receiver
	out, in  multicast.Path
}

func onFakeLink(t *testing.T, test func(rig)) {
	synctest.Test(t, func(t *testing.T) {
		var network fakenet.Net
		r := rig{T: t, net: &network, link: network.Link("lan")}
		a, b := network.Host(r.link), network.Host(r.link)
		r.out, _ = a.Path("lan", netip.Addr{}, netip.Addr{})
		r.in, _ = b.Path("lan", netip.Addr{}, netip.Addr{})
		r.sender = multicast.NewSender(multicast.SenderConfig{Network: a, Log: quiet})
		r.receiver = multicast.NewReceiver(multicast.ReceiverConfig{Network: b, Log: quiet})
		defer r.sender.Close()
		test(r)
	})
}

// start starts a stream in a second's time, and records it.
func (r rig) start(data io.ReaderAt, size int, rate int64) (*multicast.Stream, *recorder) {
	rec := &recorder{start: time.Now().Add(time.Second), data: make([]byte, size)}
	stream, err := r.sender.Start(multicast.StreamConfig{Group: group, Run: multicast.Run{Data: data, End: int64(size), Start: rec.start, BitsPerSecond: rate}}, r.out)
	if err != nil {
		r.Fatal(err)
	}
	leave, err := r.receiver.Listen(multicast.Channel{Group: group, Source: r.out.Addr, Path: r.in}, stream.SSRC(), stream.Key(), rec.handle)
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(leave)
	return stream, rec
}

func (r rig) finish(stream *multicast.Stream) {
	if err := stream.Wait(); err != nil {
		r.Fatal(err)
	}
	synctest.Wait()
}

func TestStreamsShareAGroupAndKeepTheirOwnTime(t *testing.T) {
	onFakeLink(t, func(r rig) {
		rates := []int64{50e3, 1e6, 8e6, 200e6}
		var checks []func()
		for _, rate := range rates {
			data := noise(int(rate/8) + 57)
			stream, rec := r.start(bytes.NewReader(data), len(data), rate)
			checks = append(checks, func() {
				r.finish(stream)
				if !bytes.Equal(rec.data, data) {
					r.Errorf("at %d b/s the file arrived altered", rate)
				}
				for _, a := range rec.arrivals {
					due := time.Duration(int64(a.first) * multicast.PayloadSize * 8 * 1e9 / rate)
					if late := a.after - due; late < -time.Microsecond || late > 10*time.Millisecond {
						r.Fatalf("at %d b/s packet %d left %v after its time", rate, a.first, late)
					}
					if limit := max(multicast.PayloadSize, min(64000, rate/8/10)); int64(a.size) > limit {
						r.Fatalf("at %d b/s a burst held %d bytes; the limit is %d", rate, a.size, limit)
					}
				}
			})
		}
		for _, check := range checks {
			check()
		}
	})
}

func TestPositionSurvivesTheSequenceNumberWrapping(t *testing.T) {
	onFakeLink(t, func(r rig) {
		data := noise(66000 * multicast.PayloadSize)
		stream, rec := r.start(bytes.NewReader(data), len(data), 40e6)
		if r.finish(stream); !bytes.Equal(rec.data, data) {
			r.Error("the file arrived altered")
		}
	})
}

// growing is a file of which only the start can be read yet.
type growing struct {
	data  []byte
	ready atomic.Int64
}

func (g *growing) ReadAt(p []byte, off int64) (int, error) {
	if n := copy(p, g.data[off:max(off, g.ready.Load())]); n < len(p) {
		return n, multicast.ErrNotReady
	}
	return len(p), nil
}

func TestAStreamWaitsForLateDataAndHoldsUpNoOther(t *testing.T) {
	onFakeLink(t, func(r rig) {
		data := noise(2e6)
		late := &growing{data: data}
		late.ready.Store(100_000)
		time.AfterFunc(1600*time.Millisecond, func() { late.ready.Store(2e6) })
		lateStream, lateRec := r.start(late, len(data), 8e6)
		stream, rec := r.start(bytes.NewReader(data), len(data), 8e6)
		r.finish(lateStream)
		r.finish(stream)

		if !bytes.Equal(lateRec.data, data) {
			r.Error("the late file arrived altered")
		}
		if got, want := lateRec.arrivals[len(lateRec.arrivals)-1].after, rec.arrivals[len(rec.arrivals)-1].after; (got - want).Abs() > 70*time.Millisecond {
			r.Errorf("the late stream ended at %v, and has not caught up with the other's %v", got, want)
		}
		for i, a := range rec.arrivals[1:] {
			if gap := a.after - rec.arrivals[i].after; gap > 75*time.Millisecond {
				r.Fatalf("the other stream paused for %v", gap)
			}
		}
	})
}

func TestAStreamWhoseDataNeverComesStillEnds(t *testing.T) {
	onFakeLink(t, func(r rig) {
		stream, rec := r.start(&growing{data: noise(1e6)}, 1e6, 8e6)
		r.finish(stream)
		if took := time.Since(rec.start); took > 2100*time.Millisecond || len(rec.arrivals) > 0 {
			r.Errorf("ended after %v, having sent %d bursts", took, len(rec.arrivals))
		}
	})
}

func TestAFileThatIsTooShortFailsItsStream(t *testing.T) {
	onFakeLink(t, func(r rig) {
		stream, _ := r.start(bytes.NewReader(noise(1e5)), 1e6, 8e6)
		if err := stream.Wait(); !errors.Is(err, io.ErrUnexpectedEOF) {
			r.Errorf("Wait = %v", err)
		}
	})
}

func TestStopEndsAStreamAtOnce(t *testing.T) {
	onFakeLink(t, func(r rig) {
		stream, _ := r.start(bytes.NewReader(noise(4e6)), 4e6, 8e6)
		time.Sleep(2 * time.Second)
		stream.Stop()
		r.finish(stream)
		sent := r.link.Multicast.Load()
		time.Sleep(time.Minute)
		if now := r.link.Multicast.Load(); now != sent || sent > 1.1e6 || sent != r.sender.Sent() {
			r.Errorf("%d bytes sent by the stop and %d a minute later; the sender counts %d", sent, now, r.sender.Sent())
		}
	})
}

func TestMalformedPacketsReachNoHandler(t *testing.T) {
	for name, spoil := range map[string]func([]byte) []byte{
		"RTP version 1":  func(p []byte) []byte { p[0] ^= 0xC0; return p },
		"no extension":   func(p []byte) []byte { p[0] &^= 0x10; return p },
		"another SSRC":   func(p []byte) []byte { p[8]++; return p },
		"a later format": func(p []byte) []byte { p[22]++; return p },
		"cut short":      func(p []byte) []byte { return p[:18] },
		"no payload":     func(p []byte) []byte { return p[:24] },
		"too long":       func(p []byte) []byte { return append(p, 0) },
	} {
		onFakeLink(t, func(r rig) {
			r.link.Tamper(spoil)
			stream, rec := r.start(bytes.NewReader(noise(10*multicast.PayloadSize)), 10*multicast.PayloadSize, 8e6)
			if r.finish(stream); len(rec.arrivals) > 0 || r.receiver.Received() == 0 {
				r.Errorf("%s: %d runs handled of %d bytes received", name, len(rec.arrivals), r.receiver.Received())
			}
		})
	}
}

func TestAGroupIsLeftWithItsLastUser(t *testing.T) {
	onFakeLink(t, func(r rig) {
		ch := multicast.Channel{Group: group, Source: r.out.Addr, Path: r.in}
		first, _ := r.receiver.Join(ch)
		second, _ := r.receiver.Listen(ch, 7, nil, func(multicast.Index, []byte) {})
		first()
		first()
		if n := r.link.Members(); n != 1 {
			r.Errorf("%d memberships with one user left", n)
		}
		if second(); r.link.Members() != 0 {
			r.Error("still a member with no user left")
		}
	})
}

func TestRejoinActsOnEachSecondLookAtASilence(t *testing.T) {
	onFakeLink(t, func(r rig) {
		data := noise(250e3)
		stream, _ := r.start(bytes.NewReader(data), len(data), 200e3)
		time.Sleep(2 * time.Second)
		for i, want := range []bool{false, true, false, true} {
			r.link.Forget()
			r.receiver.Rejoin(multicast.Channel{Group: group, Source: r.out.Addr, Path: r.in})
			before := r.receiver.Received()
			time.Sleep(time.Second)
			if heard := r.receiver.Received() > before; heard != want {
				r.Errorf("after look %d, heard is %v", i+1, heard)
			}
		}
		r.finish(stream)
	})
}
