//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"patchcast/client"
	"patchcast/internal/video/units"
)

// line describes an emulated link between a bridge and a host. The zero value has no rate limit, delay or loss.
type line struct {
	rate  units.Rate  // the rate limit towards the host
	queue units.Bytes // the size of the rate limiter's queue
	delay time.Duration
	loss  float64
}

// plugBy is like plug, but connects h through l. Delay and loss apply in each direction.
func (b *bridge) plugBy(l line, h *host) {
	if l.delay == 0 && l.loss == 0 {
		b.plug(h)
	} else {
		b.plugFar(l, h)
	}
	if l.rate > 0 {
		need(b.t, "tc")
		b.run("tc qdisc add dev p%d root tbf rate %d burst 3200 limit %d", b.ports, l.rate, l.queue)
	}
}

// plugFar connects h with the delay and loss of l. The test process forwards the frames itself, since many kernels lack
// netem.
func (b *bridge) plugFar(l line, h *host) (addr string) {
	b.ports++
	addr = fmt.Sprintf("10.77.%d.%d", b.subnet, b.ports)
	middle := newHost(b.t)
	b.run("ip link add p%d master br0 up type veth peer name upper netns %d", b.ports, middle.pid)
	middle.run("ip link set upper up")
	middle.run("ip link add lower up type veth peer name %s netns %d", b.name, h.pid)
	h.run("ip address add %s/24 dev %s", addr, b.name)
	h.run("ip link set %s up", b.name)
	// Frames are forwarded unchanged, so turn offloads off: each frame must already be segmented and checksummed.
	b.run("ethtool -K p%d tx off tso off gso off", b.ports)
	h.run("ethtool -K %s tx off tso off gso off", b.name)

	upper, lower := middle.packetSocket("upper"), middle.packetSocket("lower")
	go l.carry(upper, lower)
	go l.carry(lower, upper)
	return addr
}

// packetSocket opens a raw AF_PACKET socket on the named interface.
func (h *host) packetSocket(name string) (socket *os.File) {
	const everyProtocol = unix.ETH_P_ALL << 8 // in network byte order
	check(h.t, h.within(func() error {
		ifi, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		socket = os.NewFile(uintptr(fd), name)
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20); err != nil {
			return err
		}
		return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: ifi.Index})
	}))
	h.t.Cleanup(func() { socket.Close() })
	return socket
}

// carry forwards frames with the line's delay and loss until a socket is closed. It drops only TCP and UDP, so that a
// test cannot hang on one lost IGMP join.
func (l line) carry(from io.Reader, to io.Writer) {
	type frame struct {
		data []byte
		due  time.Time
	}
	underWay := make(chan frame, 10_000)
	defer close(underWay)
	go func() {
		for f := range underWay {
			time.Sleep(time.Until(f.due))
			_, _ = to.Write(f.data)
		}
	}()
	const protocolAt = 14 + 9
	for buf := make([]byte, 2000); ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		mayLose := buf[protocolAt] == syscall.IPPROTO_TCP || buf[protocolAt] == syscall.IPPROTO_UDP
		if !mayLose || rand.Float64() >= l.loss {
			underWay <- frame{bytes.Clone(buf[:n]), time.Now().Add(l.delay)}
		}
	}
}

// newPathBy is like newPath, but puts the proxy behind the line wan and the viewer behind the line lan. The senders use
// CUBIC congestion control, as most hosts do.
func newPathBy(t *testing.T, wan, lan line) *path {
	p := &path{wan: newBridge(t, "wan", 0), originHost: newHost(t), viewerHost: newHost(t)}
	p.site = &site{host: newHost(t), lan: newBridge(t, "lan", 1)}
	p.originAddr = p.wan.plug(p.originHost)
	p.wan.plugBy(wan, p.host)
	p.addr = p.lan.plug(p.host)
	p.lan.plugBy(lan, p.viewerHost)
	p.originHost.run("ip route replace 10.77.0.0/24 dev wan congctl lock cubic")
	p.host.run("ip route replace 10.77.1.0/24 dev lan congctl lock cubic")
	return p
}

// filter adds an nftables rule for what the proxy's host receives from the WAN.
func (p *path) filter(rule string) {
	p.host.run("nft add table ip t ; add chain ip t in { type filter hook input priority 0 ; } ; add rule ip t in iifname wan %s", rule)
}

// police puts a policer on the site's link. It counts packets, because nftables gives a limit of bytes a bucket of a
// second or more.
func (p *path) police(rate units.Rate, bucket units.Bytes) {
	const frameSize = 1514
	p.filter(fmt.Sprintf("meta length > 500 limit rate over %d/second burst %d packets drop", rate.In(time.Second)/frameSize, bucket/frameSize))
}

// download saturates the site's WAN link with a competing TCP transfer until stop is called or the test ends.
func (p *path) download() (stop func()) {
	t := p.host.t
	var listener net.Listener
	check(t, p.originHost.within(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp", p.originAddr+":0")
		return err
	}))
	defer listener.Close()
	near, err := p.host.dial(t.Context(), "tcp", listener.Addr().String())
	check(t, err)
	far, err := listener.Accept()
	check(t, err)
	stop = func() { near.Close(); far.Close() }
	t.Cleanup(stop)
	go func() { _, _ = io.Copy(io.Discard, near) }()
	go func() { _, _ = io.Copy(far, rand.NewChaCha8([32]byte{})) }()
	return stop
}

// player consumes a client's output, and computes how far behind schedule a player would fall if it started playing at
// the first byte.
type player struct {
	*process
	playTime func(units.Bytes) time.Duration // how long so much of the video plays
	report   string

	mu    sync.Mutex
	first time.Time
	got   units.Bytes
	late  time.Duration
}

func (h *host) watch(proxy, id string, rate units.Rate) *player {
	return h.watchCurve(proxy, id, rate.Time)
}

func (h *host) watchCurve(proxy, id string, playTime func(units.Bytes) time.Duration) *player {
	p := &player{playTime: playTime, report: write(h.t, "report.json", "{}")}
	p.process = h.command("client", "play", id, "--proxy", proxy, "-o", "-", "--report", p.report)
	p.cmd.Stdout = p
	p.start()
	return p
}

func (p *player) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.first.IsZero() {
		p.first = time.Now()
	}
	p.late = max(p.late, time.Since(p.first)-p.playTime(p.got))
	p.got += units.Bytes(len(data))
	return len(data), nil
}

// viewing is the result of one player's run.
type viewing struct {
	client.Report
	failed bool
	said   string
	late   time.Duration
}

// result waits for the client to exit, and logs and returns the result.
func (p *player) result() viewing {
	p.t.Helper()
	v := viewing{failed: p.wait() != 0, Report: readReport(p.t, p.report), said: p.stderr.String(), late: p.late}
	p.t.Logf("began after %.2f s, %.2f s late, %d stalls, %.2f%% repaired, %v: %s",
		v.StartupSeconds, v.late.Seconds(), v.Stalls, v.lost(), p.got, v.said)
	return v
}

// lost returns the percentage of the stream that had to be repaired.
func (v viewing) lost() float64 {
	return 100 * float64(v.RepairBytes) / float64(max(1, v.RepairBytes+v.MulticastBytes))
}

func (p *player) plays() viewing {
	p.t.Helper()
	v := p.result()
	if v.failed || v.Stalls > 0 {
		p.t.Error("the viewer has failed or stalled")
	}
	return v
}
