// Package fakenet is an in-memory network, for tests under testing/synctest. Hosts are attached to links, and can
// connect to each other and multicast. A link counts its bytes and can drop packets. A [Port] adds a rate limit, a
// queue and a delay between a host and its link, and connections across a port simulate TCP (tcp.go).
package fakenet

import (
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/multicast"
)

// Net is a set of links.
type Net struct {
	// mu guards the fields below, and each link's members and fault settings.
	mu        sync.Mutex
	links     []*Link
	listeners map[netip.AddrPort]*listener
}

// Link is a switched network with IGMP snooping: a multicast reaches only the members of its group.
type Link struct {
	net               *Net
	name              string
	index             int
	hosts             byte
	members           map[*member]bool
	tamper, tamperAll func(datagram []byte) []byte
	delays            func() []time.Duration
	onlyJoin          multicast.JoinKind

	// Multicast and Unicast count the bytes sent on the link, without UDP, TCP or IP headers.
	Multicast, Unicast atomic.Int64
}

// Link adds a link.
func (n *Net) Link(name string) *Link {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := &Link{net: n, name: name, index: len(n.links) + 1, members: make(map[*member]bool)}
	n.links = append(n.links, l)
	return l
}

// Tamper makes the link call change on a copy of each multicast datagram, separately for each member. The member
// receives the result, or nothing if the result is nil. Calls of change are never concurrent.
func (l *Link) Tamper(change func(datagram []byte) []byte) {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	l.tamper = change
}

// TamperAll is like Tamper, but calls change once at the sender, so that all members receive the same result.
func (l *Link) TamperAll(change func(datagram []byte) []byte) {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	l.tamperAll = change
}

// Delay makes the link call delays for each multicast burst and member, and deliver one copy of the burst after each
// returned delay. This can also reorder and duplicate packets.
func (l *Link) Delay(delays func() []time.Duration) {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	l.delays = delays
}

// AcceptOnly makes the link accept only joins of the given kind and silently ignore the others, as a router may.
func (l *Link) AcceptOnly(kind multicast.JoinKind) {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	l.onlyJoin = kind
}

// Forget drops every group membership without telling the members, as a switch does when there is no IGMP querier.
func (l *Link) Forget() {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	clear(l.members)
}

// Members returns the number of memberships of groups on the link.
func (l *Link) Members() int {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	return len(l.members)
}

// Host is a machine with one interface on each of its links. It implements multicast.Network.
type Host struct {
	net    *Net
	links  []*Link
	addrs  []netip.Addr
	ports  atomic.Uint32
	shaped map[*Link]*Port // guarded by net.mu

	resumesAt atomic.Pointer[time.Time] // see Pause

	// Heard counts the multicast bytes that reached the host.
	Heard atomic.Int64
}

// Host adds a host. Its interfaces are named after their links.
func (n *Net) Host(links ...*Link) *Host {
	n.mu.Lock()
	defer n.mu.Unlock()
	h := &Host{net: n, links: links, shaped: make(map[*Link]*Port)}
	for _, l := range links {
		l.hosts++
		h.addrs = append(h.addrs, netip.AddrFrom4([4]byte{10, 0, byte(l.index), l.hosts}))
	}
	return h
}

// Pause makes the host stand still for d, as a process does that is stopped or short of CPU. It sends and reads
// nothing, and what arrives waits in its sockets. Its timers go on.
func (h *Host) Pause(d time.Duration) { h.resumesAt.Store(new(time.Now().Add(d))) }

// awaitResume returns when the host is not paused, or when closed is.
func (h *Host) awaitResume(closed <-chan struct{}) {
	if at := h.resumesAt.Load(); at != nil && time.Now().Before(*at) {
		select {
		case <-time.After(time.Until(*at)):
		case <-closed:
		}
	}
}

// Addr returns the host's address on a link.
func (h *Host) Addr(l *Link) netip.Addr {
	path, _ := h.Path(l.name, netip.Addr{}, netip.Addr{})
	return path.Addr
}

// Path implements multicast.Network.
func (h *Host) Path(name string, _, peer netip.Addr) (multicast.Path, error) {
	for i, l := range h.links {
		if l.name == name || name == "" && netip.PrefixFrom(h.addrs[i], 24).Contains(peer) {
			return multicast.Path{Interface: l.index, Addr: h.addrs[i]}, nil
		}
	}
	return multicast.Path{}, fmt.Errorf("no interface %q, and none that leads to %v", name, peer)
}

func (n *Net) link(path multicast.Path) *Link {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.links[path.Interface-1]
}
