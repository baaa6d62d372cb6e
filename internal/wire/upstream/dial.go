package upstream

import (
	"context"
	"net"
	"sync/atomic"
	"time"
)

// dial makes a connection. TCP sends a lost SYN again only after a second, and then after two more, so an attempt that
// is stuck is joined by another. The first to end decides.
func (d *Daemon) dial(ctx context.Context, network, address string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ended := make(chan dialed)
	go d.dialOnce(ctx, network, address, ended)
	stuck := time.NewTicker(d.stuckTime())
	defer stuck.Stop()
	for tries := 1; ; {
		select {
		case first := <-ended:
			return first.conn, first.err
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-stuck.C:
			if tries < mostTries && d.hasRoomForTry() {
				tries++
				go d.dialOnce(ctx, network, address, ended)
			}
		}
	}
}

type dialed struct {
	conn net.Conn
	err  error
}

// dialOnce closes a connection that it has made too late.
func (d *Daemon) dialOnce(ctx context.Context, network, address string, ended chan<- dialed) {
	conn, err := d.config.Dial(ctx, network, address)
	if err == nil {
		conn = countedConn{Conn: conn, read: &d.read}
	}
	select {
	case ended <- dialed{conn, err}:
	case <-ctx.Done():
		if err == nil {
			conn.Close()
		}
	}
}

// countedConn adds what it reads to a count.
type countedConn struct {
	net.Conn
	read *atomic.Int64
}

func (c countedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.read.Add(int64(n))
	return n, err
}
