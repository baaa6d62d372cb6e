package multicast

import (
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// listenGroup binds a socket to the group's address. Package net would bind the wildcard address, and Linux would then
// deliver to the socket every group on that port that any socket has joined.
func listenGroup(group netip.AddrPort) (*net.UDPConn, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.IPPROTO_UDP)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	file := os.NewFile(uintptr(fd), group.String())
	defer file.Close()
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		// Also exclude this group's packets from interfaces and sources that only other sockets have joined.
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0),
	)
	if err != nil {
		return nil, os.NewSyscallError("setsockopt", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrInet4{Addr: group.Addr().As4(), Port: int(group.Port())}); err != nil {
		return nil, os.NewSyscallError("bind", err)
	}
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

type receiveSocket struct {
	plainReceiver
	batchReader
	raw syscall.RawConn
}

// batchReader reads batches from one socket.
type batchReader struct {
	from    netip.Addr // the only source that is delivered
	dropped uint32     // the kernel's cumulative drop count at the last read
}

func newReceiveSocket(conn *net.UDPConn, source netip.Addr, log *slog.Logger) (ReceiveSocket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		conn.Close()
		return nil, err
	}
	err = errors.Join(
		setOption(raw, unix.SOL_UDP, unix.UDP_GRO, 1),
		setOption(raw, unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 1),
	)
	if err != nil {
		log.Debug("receiving without GRO or a count of drops", "cause", err)
	}
	granted := 0
	_ = raw.Control(func(fd uintptr) { granted, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF) })
	// The kernel reports twice the size that it granted. The other half is for its own bookkeeping.
	log.Debug("joined", "group", conn.LocalAddr(), "buffer_asked", socketBuffer, "buffer_granted", granted/2)
	return &receiveSocket{plainReceiver{conn, source}, batchReader{from: source}, raw}, nil
}

const batchMessages = 16

// readBuffer is the memory for one recvmmsg call. With GRO each message may hold a whole burst, so the buffer is large.
// A socket takes a buffer from the pool only while it reads, so an idle socket uses almost no memory.
type readBuffer struct {
	datagrams [][]byte
	messages  [batchMessages]message
	iovs      [batchMessages]unix.Iovec
	control   [batchMessages][64]byte // follows fields with pointers, which aligns it for Cmsghdr
	from      [batchMessages]unix.RawSockaddrInet4
	data      [batchMessages][1 << 16]byte
}

var readBuffers = sync.Pool{New: func() any { return new(readBuffer).prepare() }}

func (in *readBuffer) prepare() *readBuffer {
	for i := range in.messages {
		m := &in.messages[i]
		m.point(&in.from[i], &in.iovs[i], in.data[i][:])
		m.header.Control = &in.control[i][0]
		m.header.SetControllen(len(in.control[i]))
	}
	return in
}

func (s *receiveSocket) Receive(deliver func(Batch)) error {
	var errno unix.Errno
	var full bool
	read := func(fd uintptr) bool {
		in := readBuffers.Get().(*readBuffer)
		defer readBuffers.Put(in)
		full, errno = s.read(fd, in, deliver)
		// A partial batch means that the queue is empty, so return false to wait, which saves a call that would fail
		// with EAGAIN. After a full batch, return true so that Read returns and is called again. Otherwise a flood of
		// packets would block Close.
		return full || errno != 0 && errno != unix.EAGAIN
	}
	for {
		switch err := s.raw.Read(read); {
		case errors.Is(err, net.ErrClosed):
			return nil
		case err != nil:
			return err
		case errno != 0:
			return os.NewSyscallError("recvmmsg", errno)
		}
	}
}

func (s *batchReader) read(fd uintptr, in *readBuffer, deliver func(Batch)) (full bool, errno unix.Errno) {
	count, errno := transfer(unix.SYS_RECVMMSG, fd, in.messages[:])
	if errno != 0 {
		return false, errno
	}

	before := s.dropped
	in.datagrams = in.datagrams[:0]
	for i := range count {
		m := &in.messages[i]
		data := in.data[i][:m.length]
		size := s.readControl(in.control[i][:m.header.Controllen], len(data))
		m.header.SetControllen(len(in.control[i])) // the kernel has overwritten it
		for len(data) > 0 && netip.AddrFrom4(in.from[i].Addr) == s.from {
			n := min(size, len(data))
			in.datagrams = append(in.datagrams, data[:n])
			data = data[n:]
		}
	}
	deliver(Batch{Datagrams: in.datagrams, Dropped: int(s.dropped - before)})
	return count == batchMessages, 0
}

// readControl parses a message's control data and records the drop count. It returns the size of the datagrams that GRO
// coalesced into the message, or size if there was no coalescing.
func (s *batchReader) readControl(control []byte, size int) int {
	for len(control) >= unix.CmsgLen(4) {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		value := binary.NativeEndian.Uint32(control[unix.CmsgLen(0):])
		switch {
		case header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO && value > 0:
			size = int(value)
		case header.Level == unix.SOL_SOCKET && header.Type == unix.SO_RXQ_OVFL:
			s.dropped = value
		}
		control = control[min(len(control), unix.CmsgSpace(int(header.Len)-unix.CmsgLen(0))):]
	}
	return size
}
