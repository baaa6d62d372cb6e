package multicast

import (
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"
)

// lane is a goroutine that paces some of a sender's streams, with sockets of its own. So a sender can use as many cores
// as it has lanes.
type lane struct {
	sender  *Sender
	alarm   alarm
	stopped chan struct{}
	idle    *time.Timer // retires the lane, from when its last stream has ended

	mu       sync.Mutex // guards what follows; never held while reading data or sending
	pacer    pacer
	streams  map[*Stream]bool
	sockets  map[Path]*pathSocket
	lastTick time.Time
	asleep   bool
	closed   bool
}

// laneRest is how long a lane outlasts its streams. Its sockets know which ways of sending fail on their paths, and
// should not have to find that out again for each stream.
const laneRest = time.Minute

func newLane(s *Sender) *lane {
	l := &lane{
		sender:  s,
		alarm:   newAlarm(s.config.Network),
		stopped: make(chan struct{}),
		pacer:   newPacer(s.config.Burst),
		streams: make(map[*Stream]bool),
		sockets: make(map[Path]*pathSocket),
		asleep:  true,
	}
	l.idle = time.AfterFunc(laneRest, func() { s.retire(l) })
	go l.run()
	return l
}

func (l *lane) rate() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.pacer.spacing.bitsPerSecond
}

func (l *lane) adopt(s *Stream) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.streams[s] = true
	l.idle.Stop()
}

// forget is called with mu held.
func (l *lane) forget(s *Stream) {
	delete(l.streams, s)
	if len(l.streams) == 0 && !l.closed {
		l.idle.Reset(laneRest)
	}
}

func (l *lane) isEmpty() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.streams) == 0
}

func (l *lane) close() error {
	l.mu.Lock()
	l.closed = true
	l.idle.Stop()
	l.mu.Unlock()
	l.alarm.close()
	<-l.stopped

	l.mu.Lock()
	defer l.mu.Unlock()
	for stream := range l.streams {
		stream.finish(nil)
	}
	var errs []error
	for _, socket := range l.sockets {
		errs = append(errs, socket.Close())
	}
	return errors.Join(errs...)
}

func (l *lane) run() {
	defer close(l.stopped)
	buf := new(scratch)
	for l.alarm.wait() {
		l.mu.Lock()
		l.asleep, l.lastTick = false, time.Now()
		l.serve(l.lastTick, buf)
		l.asleep = true
		l.setAlarm()
		l.mu.Unlock()
	}
}

// setAlarm is called with mu held, whenever the first in line may have changed.
func (l *lane) setAlarm() {
	if wake, busy := l.pacer.wake(l.lastTick); busy && l.asleep {
		l.alarm.set(time.Until(wake))
	}
}

// serve sends the bursts of one tick. The caller holds mu.
func (l *lane) serve(now time.Time, buf *scratch) {
	for r := l.pacer.take(now); r != nil; r = l.pacer.take(now) {
		l.mu.Unlock()
		sent, err := r.send(now, buf)
		l.mu.Lock()
		if r.stream.finished {
			continue
		}
		l.pacer.sent(r, sent, now)
		switch {
		case err == nil:
			l.pacer.schedule(r, r.nextTurn(now))
		case !r.main:
			l.pacer.cancel(r)
			delete(r.stream.runs, r)
		case errors.Is(err, io.EOF) && r.stream.linger > 0:
			l.pacer.cancel(r)
			time.AfterFunc(r.stream.linger, r.stream.Stop)
		case errors.Is(err, io.EOF):
			r.stream.finish(nil)
		default:
			r.stream.finish(err)
		}
	}
}

// socketsFor returns a socket for each path that works. A host has few paths, so their sockets last as the lane does.
func (l *lane) socketsFor(paths []Path) ([]*pathSocket, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sender.closed.Load() {
		return nil, net.ErrClosed
	}
	if l.closed {
		return nil, nil // it has retired, so its streams have ended and send nothing by any path
	}
	var sockets []*pathSocket
	var errs []error
	for _, path := range paths {
		if l.sockets[path] == nil {
			open := func() (SendSocket, error) { return l.sender.open(path) }
			socket, err := open()
			if err != nil {
				errs = append(errs, fmt.Errorf("multicast from %v: %w", path.Addr, err))
				continue
			}
			l.sockets[path] = &pathSocket{
				SendSocket: socket,
				open:       open,
				sent:       &l.sender.sent,
				log:        l.sender.config.Log.With("from", path.Addr),
			}
		}
		sockets = append(sockets, l.sockets[path])
	}
	return sockets, errors.Join(errs...)
}
