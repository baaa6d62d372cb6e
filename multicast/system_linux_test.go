package multicast

import (
	"bytes"
	"net/netip"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestEveryWayOfSendingMeetsEveryWayOfReceiving(t *testing.T) {
	for _, method := range []sendMethod{segmented, batched, oneByOne} {
		for _, gro := range []int{1, 0} {
			l := newLoopback(t)
			out, in := l.open(l.path).(*sendSocket), l.join(l.channel(0)).(*receiveSocket)
			out.method = method
			l.check(setOption(in.raw, unix.SOL_UDP, unix.UDP_GRO, gro))
			if gro == 0 && method == oneByOne {
				l.sendsWholeBursts(out, l.collect(in.plainReceiver))
			} else {
				l.sendsWholeBursts(out, l.collect(in))
			}
			if out.method != method {
				t.Errorf("method %d fell back to %d", method, out.method)
			}
		}
	}
}

func TestABurstIsSentAgainWhenSegmentationIsRefused(t *testing.T) {
	l := newLoopback(t)
	out := l.open(l.path).(*sendSocket)
	// With checksums off the kernel passes the probe, and then refuses to segment.
	l.check(setOption(out.raw, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
	l.sendsWholeBursts(out, l.collect(l.join(l.channel(0))))
	if out.method != batched {
		t.Errorf("sending by method %d; want sendmmsg", out.method)
	}
}

func TestAnotherSourceIsNotHeard(t *testing.T) {
	l := newLoopback(t)
	next := l.collect(l.join(l.channel(0)))
	stranger := l.open(Path{Interface: l.path.Interface, Addr: netip.MustParseAddr("127.0.0.2")})
	l.check(stranger.Send(l.channel(0).Group, []byte("stranger"), packetSize))
	l.check(l.open(l.path).Send(l.channel(0).Group, []byte("source"), packetSize))
	if got := string(next()); got != "source" {
		t.Errorf("heard %q", got)
	}
}

func TestTheTTLIsSet(t *testing.T) {
	l := newLoopback(t)
	sender := NewSender(SenderConfig{Network: l.Network})
	defer sender.Close()
	stream, err := sender.Start(StreamConfig{Group: l.channel(0).Group}, l.path)
	l.check(err)
	sockets := *stream.sockets.Load()
	var ttl int
	l.check(sockets[0].SendSocket.(*sendSocket).raw.Control(func(fd uintptr) {
		ttl, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MULTICAST_TTL)
	}))
	if ttl != DefaultTTL || err != nil {
		t.Errorf("the TTL is %d, %v", ttl, err)
	}
}

func TestOverflowIsCounted(t *testing.T) {
	l := newLoopback(t)
	out, in := l.open(l.path), l.join(l.channel(0)).(*receiveSocket)
	l.check(in.SetReadBuffer(1))
	const sent = 50
	for range sent {
		l.check(out.Send(l.channel(0).Group, make([]byte, packetSize), packetSize))
	}
	// The kernel reports the drop count with the next datagram that fits in the buffer.
	var got, dropped int
	read := func(fd uintptr) bool {
		_, errno := in.read(fd, new(readBuffer).prepare(), func(b Batch) { got, dropped = got+len(b.Datagrams), dropped+b.Dropped })
		return errno == 0
	}
	l.check(in.raw.Read(read))
	l.check(out.Send(l.channel(0).Group, make([]byte, packetSize), packetSize))
	l.check(in.raw.Read(read))
	if dropped == 0 || got+dropped != sent+1 {
		t.Errorf("of %d datagrams, %d came and %d were counted as dropped", sent+1, got, dropped)
	}
}

func TestAPollingReceiverGetsEveryChannelThroughFloodsAndLeaves(t *testing.T) {
	const channels, packets = 2*maxEvents + 3, 3 * batchMessages
	l := newLoopback(t)
	receiver, out := NewReceiver(ReceiverConfig{Network: l, Poll: true}), l.open(l.path)
	packer, err := newPacker(false, false)
	l.check(err)
	for range 2 { // the poller ends with its last channel, and begins again
		var leaves []func()
		var missing sync.WaitGroup
		for n := range channels {
			missing.Add(packets)
			leave, err := receiver.Listen(l.channel(n), packer.ssrc, nil, func(_ Index, data []byte) {
				if data[0] != byte(n) {
					t.Errorf("channel %d has got a packet of %d", n, data[0])
				}
				missing.Add(-len(data) / PayloadSize)
			})
			l.check(err)
			leaves = append(leaves, leave)
		}
		for n := range channels {
			for i := range Index(packets) {
				data := bytes.Repeat([]byte{byte(n)}, PayloadSize)
				packet, err := packer.pack(make([]byte, packetSize), data, dataFormat, i, time.Now(), 0)
				l.check(err)
				l.check(out.Send(l.channel(n).Group, packet, packetSize))
			}
		}
		missing.Wait()
		if receiver.poller.count != channels-maxUnpolled {
			t.Errorf("%d channels are polled", receiver.poller.count)
		}
		for _, leave := range leaves {
			leave()
		}
		if receiver.poller.count != 0 {
			t.Errorf("%d sockets are left", receiver.poller.count)
		}
	}
}
