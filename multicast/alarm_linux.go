package multicast

import (
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// fdAlarm is a timerfd. A timer of Go's would also wake the runtime's monitor and a second thread at every tick, which
// costs more than the tick's sending. A descriptor that becomes readable wakes only its goroutine.
//
// No call here can block, so the scheduler is told of none.
type fdAlarm struct {
	file *os.File
	raw  syscall.RawConn

	// The callbacks are bound once, so that a tick allocates nothing. Callers of set take turns.
	read  func(fd uintptr) bool
	write func(fd uintptr)
	next  unix.ItimerSpec
	rings uint64
}

func newSystemAlarm() (alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	a := &fdAlarm{file: os.NewFile(uintptr(fd), "timerfd")}
	if a.raw, err = a.file.SyscallConn(); err != nil {
		a.file.Close()
		return nil, err
	}
	a.read = func(fd uintptr) bool {
		_, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&a.rings)), unsafe.Sizeof(a.rings))
		return errno == 0
	}
	a.write = func(fd uintptr) {
		// This fails only for arguments that are out of range.
		_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, fd, 0, uintptr(unsafe.Pointer(&a.next)), 0, 0, 0)
	}
	return a, nil
}

func (a *fdAlarm) set(after time.Duration) {
	a.next.Value = unix.NsecToTimespec(int64(max(1, after))) // zero would disarm it
	_ = a.raw.Control(a.write)                               // which fails only once it is closed
}

func (a *fdAlarm) wait() bool { return a.raw.Read(a.read) == nil }
func (a *fdAlarm) close()     { a.file.Close() }
