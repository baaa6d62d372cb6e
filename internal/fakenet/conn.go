package fakenet

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"syscall"
)

// Listen returns a listener for the given port on all of the host's addresses.
func (h *Host) Listen(port uint16) net.Listener {
	l := &listener{host: h, addr: netip.AddrPortFrom(h.addrs[0], port)}
	l.conns, l.closed = make(chan net.Conn), make(chan struct{})
	l.close = sync.OnceFunc(func() { close(l.closed) })
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	if h.net.listeners == nil {
		h.net.listeners = make(map[netip.AddrPort]*listener)
	}
	for _, addr := range h.addrs {
		h.net.listeners[netip.AddrPortFrom(addr, port)] = l
	}
	return l
}

// Dial connects to a host on one of this host's links. It has the signature of net.Dialer.DialContext.
func (h *Host) Dial(ctx context.Context, _, address string) (net.Conn, error) {
	remote, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	path, err := h.Path("", netip.Addr{}, remote.Addr())
	if err != nil {
		return nil, err
	}
	h.net.mu.Lock()
	l := h.net.listeners[remote]
	h.net.mu.Unlock()
	refused := &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}
	if l == nil {
		return nil, refused
	}

	link := h.net.link(path)
	local := netip.AddrPortFrom(path.Addr, uint16(h.ports.Add(1)))
	near, far, err := h.connect(ctx, link)
	if err != nil {
		return nil, err
	}
	select {
	case l.conns <- conn{far, l.host, link, remote, local}:
		return conn{near, h, link, local, remote}, nil
	case <-l.closed:
		err = refused
	case <-ctx.Done():
		err = ctx.Err()
	}
	near.Close()
	far.Close()
	return nil, err
}

func (h *Host) connect(ctx context.Context, link *Link) (near, far net.Conn, err error) {
	h.net.mu.Lock()
	port := h.shaped[link]
	h.net.mu.Unlock()
	if port != nil {
		return port.connect(ctx)
	}
	near, far = net.Pipe()
	return near, far, nil
}

type listener struct {
	host   *Host
	addr   netip.AddrPort
	conns  chan net.Conn
	closed chan struct{}
	close  func()
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }

func (l *listener) Close() error {
	l.close()
	return nil
}

type conn struct {
	net.Conn
	host          *Host
	link          *Link
	local, remote netip.AddrPort
}

func (c conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c conn) Read(p []byte) (int, error) {
	defer c.host.awaitResume(nil)
	return c.Conn.Read(p)
}

func (c conn) Write(p []byte) (int, error) {
	c.host.awaitResume(nil)
	n, err := c.Conn.Write(p)
	c.link.Unicast.Add(int64(n))
	return n, err
}
