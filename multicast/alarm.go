package multicast

import "time"

// alarm wakes a lane. Only one goroutine waits for it, and one at a time sets it.
type alarm interface {
	// set replaces the time at which it rings.
	set(after time.Duration)
	// wait reports false once the alarm is closed.
	wait() bool
	close()
}

func newAlarm(network Network) alarm {
	// Any other network may have a clock of its own, as a test's does.
	if _, isSystem := network.(*system); isSystem {
		if a, err := newSystemAlarm(); err == nil {
			return a
		}
	}
	a := timerAlarm{timer: time.NewTimer(0), closed: make(chan struct{})}
	a.timer.Stop()
	return a
}

type timerAlarm struct {
	timer  *time.Timer
	closed chan struct{}
}

func (a timerAlarm) set(after time.Duration) { a.timer.Reset(after) }
func (a timerAlarm) close()                  { close(a.closed) }

func (a timerAlarm) wait() bool {
	select {
	case <-a.closed:
		return false
	case <-a.timer.C:
		return true
	}
}
