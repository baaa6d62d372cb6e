package multicast

import (
	"errors"
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// pollInterval is how long a datagram may wait for the poller. A socket buffer of the default size holds that much of a
// stream of 200 Mb/s.
const pollInterval = 8 * time.Millisecond

// poller reads many sockets from one goroutine, at fixed intervals. Waking a goroutine for each burst costs more than
// relaying the burst does, which is also why network drivers poll under load.
type poller struct {
	mu      sync.Mutex // guards the fields below
	epoll   int
	sockets []*polledSocket // by descriptor
	count   int             // the goroutine runs and epoll is open while this is not zero
	alarm   alarm
}

// polledSocket is a ReceiveSocket that a poller reads. The Go runtime does not know its descriptor, and so is not woken
// by its datagrams.
type polledSocket struct {
	batchReader
	poller *poller
	epoll  int
	ended  chan error

	// mu guards the fields below, and is held while a batch is delivered. Lock it before poller.mu.
	mu      sync.Mutex
	fd      int         // -1 once it is closed
	deliver func(Batch) // nil until Receive is called
}

// adopt returns a socket that p reads in place of socket, which it closes. If that cannot be done, it returns socket.
func (p *poller) adopt(socket ReceiveSocket) ReceiveSocket {
	own, isOurs := socket.(*receiveSocket)
	if !isOurs {
		return socket
	}
	s := &polledSocket{batchReader: own.batchReader, poller: p, ended: make(chan error, 1)}
	var err error
	duplicate := func(fd uintptr) { s.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }
	if own.raw.Control(duplicate) != nil || err != nil {
		return socket
	}
	if p.add(s) != nil { // the process is short of descriptors, and the socket works as it is
		unix.Close(s.fd)
		return socket
	}
	own.Close()
	return s
}

func (p *poller) add(s *polledSocket) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count == 0 {
		if p.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
			return err
		}
		if p.alarm, err = newSystemAlarm(); err != nil {
			return errors.Join(err, unix.Close(p.epoll))
		}
		go p.run(p.alarm)
	}
	p.count++
	if s.fd >= len(p.sockets) {
		p.sockets = append(p.sockets, make([]*polledSocket, s.fd+1-len(p.sockets))...)
	}
	p.sockets[s.fd], s.epoll = s, p.epoll
	return nil
}

func (s *polledSocket) Receive(deliver func(Batch)) error {
	s.mu.Lock()
	if s.deliver = deliver; s.fd >= 0 {
		s.watch(unix.EPOLL_CTL_ADD)
	}
	s.mu.Unlock()
	return <-s.ended
}

// watch has epoll report the socket if it has datagrams, and then whenever more arrive. The caller must hold mu.
func (s *polledSocket) watch(operation int) {
	// Edge triggering spares the kernel from checking each socket again after it has been drained.
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: int32(s.fd)}
	if err := unix.EpollCtl(s.epoll, operation, s.fd, &event); err != nil {
		s.end(os.NewSyscallError("epoll_ctl", err))
	}
}

// end makes Receive return, unless an earlier call has.
func (s *polledSocket) end(err error) {
	select {
	case s.ended <- err:
	default:
	}
}

func (s *polledSocket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd < 0 {
		return nil
	}
	p := s.poller
	p.mu.Lock()
	defer p.mu.Unlock()
	// A child process that is being started may hold the socket too, so closing it need not unregister it.
	_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, s.fd, nil) // fails only if Receive was not called
	err := unix.Close(s.fd)
	p.sockets[s.fd], s.fd = nil, -1
	s.end(nil)
	if p.count--; p.count == 0 {
		p.alarm.close()
		err = errors.Join(err, unix.Close(p.epoll))
	}
	return err
}

// readBatch delivers one batch, and reports whether there may be more. Those wait until the other sockets have been
// read, so that a flood cannot starve them.
func (s *polledSocket) readBatch(in *readBuffer) (full bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd < 0 {
		return false
	}
	full, errno := s.read(uintptr(s.fd), in, s.deliver)
	if full {
		s.watch(unix.EPOLL_CTL_MOD)
	} else if errno != 0 && errno != unix.EAGAIN {
		s.end(os.NewSyscallError("recvmmsg", errno))
	}
	return full
}

const maxEvents = 64

func (p *poller) run(alarm alarm) {
	in := new(readBuffer).prepare()
	ready := make([]*polledSocket, 0, maxEvents)
	for alarm.set(pollInterval); alarm.wait(); alarm.set(pollInterval) {
		for hasMore := true; hasMore; {
			ready = p.appendReady(ready[:0])
			hasMore = len(ready) == maxEvents
			for _, s := range ready {
				hasMore = s.readBatch(in) || hasMore
			}
		}
	}
}

// appendReady appends up to maxEvents sockets that have datagrams.
func (p *poller) appendReady(ready []*polledSocket) []*polledSocket {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count == 0 {
		return ready
	}
	// With no timeout the call cannot block, so it bypasses the Go scheduler as transfer does.
	var events [maxEvents]unix.EpollEvent
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT,
		uintptr(p.epoll), uintptr(unsafe.Pointer(&events)), maxEvents, 0, 0, 0)
	for i := 0; errno == 0 && i < int(n); i++ {
		ready = append(ready, p.sockets[events[i].Fd])
	}
	return ready
}
