//go:build linux

package main

import (
	"os"
	"time"

	"patchcast/internal/video/units"

	"golang.org/x/sys/unix"
)

const header, payload = 12, 1316

// bareGroup returns the group of a stream on a tier: 1 for the bare send loop, and 2 for the bare relay loop.
func bareGroup(tier byte, stream int) *unix.SockaddrInet4 {
	return &unix.SockaddrInet4{Addr: [4]byte{239, tier, byte(stream >> 8), byte(stream)}, Port: 5004}
}

// segmentingSocket returns a socket that has the kernel cut what it sends into packets.
func segmentingSocket() int {
	fd := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0))
	check(unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, header+payload))
	return fd
}

// bareLoop is the baseline of minimal work for a sender. For each burst of each stream it does one read, copies the
// payloads after empty headers, and makes one send with UDP segmentation offload. It wakes as rarely as the daemons do.
func bareLoop(path string, streams, packets int) {
	const phases = 5
	tick := rate.Time(units.Bytes(packets*payload)) / phases
	file := must(os.Open(path))
	out := segmentingSocket()
	data := make([]byte, packets*payload)
	burst := make([]byte, packets*(header+payload))
	began := time.Now()
	for n := 0; ; n++ {
		time.Sleep(time.Until(began.Add(time.Duration(n) * tick)))
		for s := n % phases; s < streams; s += phases {
			// The streams' file positions are up to two seconds apart, as they are when the daemons are measured.
			must(file.ReadAt(data, int64((n/phases+int(2*time.Second/tick)/phases*s/streams)*len(data))))
			for p := range packets {
				copy(burst[p*(header+payload)+header:], data[p*payload:][:payload])
			}
			check(unix.Sendto(out, burst, 0, bareGroup(1, s)))
		}
	}
}

// bareRelay is the baseline of minimal work for a relay. It has a socket for each stream of the bare send loop, and
// sends each burst that arrives on to another group, as it is and at once.
func bareRelay(streams int) {
	poller, out := must(unix.EpollCreate1(0)), segmentingSocket()
	for s := range streams {
		in, group := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)), bareGroup(1, s)
		check(unix.Bind(in, group))
		check(unix.SetsockoptInt(in, unix.SOL_UDP, unix.UDP_GRO, 1))
		check(unix.SetsockoptIPMreq(in, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreq{Multiaddr: group.Addr}))
		ready := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(in), Pad: int32(s)}
		check(unix.EpollCtl(poller, unix.EPOLL_CTL_ADD, in, &ready))
	}
	events, burst := make([]unix.EpollEvent, streams), make([]byte, 1<<16)
	for {
		n, _ := unix.EpollWait(poller, events, -1) // fails only when a signal interrupts it
		for _, ready := range events[:max(0, n)] {
			size := must(unix.Read(int(ready.Fd), burst))
			check(unix.Sendto(out, burst[:size], 0, bareGroup(2, int(ready.Pad))))
		}
	}
}
