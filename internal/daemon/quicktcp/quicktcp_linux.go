package quicktcp

import (
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Listener returns one that accepts quick connections from l.
func Listener(l net.Listener) net.Listener { return listener{l} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if tcp, isReal := accepted.(*net.TCPConn); isReal {
		if raw, err := tcp.SyscallConn(); err == nil {
			return &conn{TCPConn: tcp, raw: raw}, nil
		}
	}
	return accepted, err
}

type conn struct {
	*net.TCPConn
	raw  syscall.RawConn
	more atomic.Bool
}

// Plain returns the connection that a quick one was made of.
func Plain(c net.Conn) net.Conn {
	if quick, ok := c.(*conn); ok {
		return quick.TCPConn
	}
	return c
}

// WithMore has what write puts on a connection wait for what follows it, 200 ms at most.
func WithMore(c net.Conn, write func() error) error {
	if quick, ok := c.(*conn); ok {
		quick.more.Store(true)
		defer quick.more.Store(false)
	}
	return write()
}

// failure words an error as package net does.
func (c *conn) failure(call string, waiting error, errno unix.Errno) error {
	if waiting != nil || errno == 0 {
		return waiting
	}
	cause := os.NewSyscallError(call, errno)
	return &net.OpError{Op: call, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: cause}
}

func (c *conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	var n uintptr
	var errno unix.Errno
	waiting := c.raw.Read(func(fd uintptr) bool {
		n, _, errno = unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)))
		return errno != unix.EAGAIN
	})
	if op, ok := waiting.(*net.OpError); ok { //nolint:errorlint // it is not wrapped
		op.Op = "read" // by which net/http knows a connection that has only gone
	}
	if err := c.failure("read", waiting, errno); err != nil {
		return 0, err
	}
	if n == 0 {
		return 0, io.EOF
	}
	return int(n), nil
}

func (c *conn) Write(p []byte) (written int, err error) {
	flags := uintptr(unix.MSG_NOSIGNAL)
	if c.more.Load() {
		flags |= unix.MSG_MORE
	}
	var errno unix.Errno
	waiting := c.raw.Write(func(fd uintptr) bool {
		for written < len(p) {
			var n uintptr
			rest := p[written:]
			n, _, errno = unix.RawSyscall6(
				unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest)), flags, 0, 0)
			if errno != 0 {
				return errno != unix.EAGAIN
			}
			written += int(n)
		}
		return true
	})
	return written, c.failure("write", waiting, errno)
}

// ReadFrom sends a section of a file without moving the file's own offset, so that many can share it.
func (c *conn) ReadFrom(r io.Reader) (sent int64, err error) {
	section, isSection := r.(*io.SectionReader)
	if !isSection {
		return c.TCPConn.ReadFrom(r)
	}
	outer, start, size := section.Outer()
	file, isFile := outer.(*os.File)
	if !isFile {
		return c.TCPConn.ReadFrom(r)
	}
	source, err := file.SyscallConn()
	if err != nil {
		return 0, err
	}
	at, _ := section.Seek(0, io.SeekCurrent)
	var errno unix.Errno
	var waiting error
	err = source.Control(func(from uintptr) {
		waiting = c.raw.Write(func(to uintptr) bool {
			for n := int64(1); n > 0 && at+sent < size; sent += n {
				if n, errno = sendFile(to, from, start+at+sent, size-at-sent); errno != 0 {
					return errno != unix.EAGAIN
				}
			}
			return true
		})
	})
	_, _ = section.Seek(sent, io.SeekCurrent)
	switch {
	case err != nil:
		return sent, err
	case sent == 0 && (errno == unix.EINVAL || errno == unix.ENOSYS): // a file system that cannot
		return c.TCPConn.ReadFrom(r)
	default:
		return sent, c.failure("sendfile", waiting, errno)
	}
}

// sendFile tells the scheduler of the call only if it may have to wait for a disk.
func sendFile(to, from uintptr, offset, size int64) (int64, unix.Errno) {
	const most = 1 << 20
	size = min(size, most)
	for {
		var n uintptr
		var errno unix.Errno
		if isInMemory(from, offset, size) {
			n, _, errno = unix.RawSyscall6(
				unix.SYS_SENDFILE, to, from, uintptr(unsafe.Pointer(&offset)), uintptr(size), 0, 0)
		} else {
			sent, err := unix.Sendfile(int(to), int(from), &offset, int(size))
			n = uintptr(sent)
			errno, _ = err.(unix.Errno) //nolint:errorlint // it is not wrapped
		}
		switch errno {
		case 0:
			return int64(n), 0
		case unix.EINTR:
		default:
			return 0, errno
		}
	}
}

// isInMemory is false before Linux 6.5, which cannot tell, and where a plain sendfile takes only 32 bits of offset.
func isInMemory(fd uintptr, offset, size int64) bool {
	part := unix.CachestatRange{Off: uint64(offset), Len: uint64(size)}
	var found unix.Cachestat_t
	_, _, errno := unix.RawSyscall6(
		unix.SYS_CACHESTAT, fd, uintptr(unsafe.Pointer(&part)), uintptr(unsafe.Pointer(&found)), 0, 0, 0)
	page := int64(os.Getpagesize())
	pages := (offset+size-1)/page - offset/page + 1
	return errno == 0 && found.Cache == uint64(pages) && unsafe.Sizeof(fd) == 8
}
