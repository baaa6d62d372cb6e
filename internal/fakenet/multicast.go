package fakenet

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"patchcast/multicast"
)

// Open implements multicast.Network.
func (h *Host) Open(path multicast.Path, _ int) (multicast.SendSocket, error) {
	return sender{h, h.net.link(path), path.Addr}, nil
}

// Join implements multicast.Network.
func (h *Host) Join(ch multicast.Channel) (multicast.ReceiveSocket, error) {
	return h.join(ch, multicast.SourceSpecific), nil
}

// JoinAnySource is like Join, but makes an any-source join instead of a source-specific one.
func (h *Host) JoinAnySource(ch multicast.Channel) (multicast.ReceiveSocket, error) {
	return h.join(ch, multicast.AnySource), nil
}

func (h *Host) join(ch multicast.Channel, kind multicast.JoinKind) *member {
	m := &member{
		host: h, link: h.net.link(ch.Path), channel: ch, queue: make(chan [][]byte, 1024), left: make(chan struct{}),
	}
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	if m.link.onlyJoin == "" || m.link.onlyJoin == kind {
		m.link.members[m] = true
	}
	return m
}

type sender struct {
	host   *Host
	link   *Link
	source netip.Addr
}

func (s sender) Send(to netip.AddrPort, burst []byte, size int) error {
	s.host.awaitResume(nil)
	s.link.Multicast.Add(int64(len(burst)))
	s.link.net.mu.Lock()
	defer s.link.net.mu.Unlock()
	sent := slices.Collect(slices.Chunk(burst, size))
	if s.link.tamperAll != nil {
		sent = tampered(sent, s.link.tamperAll)
	}
	for m := range s.link.members {
		if m.channel.Group != to || m.channel.Source != s.source {
			continue
		}
		if port := m.host.shaped[s.link]; port != nil {
			port.multicast(tampered(sent, s.link.tamper), func(datagram []byte) { m.enqueue([][]byte{datagram}) })
			continue
		}
		if s.link.delays == nil {
			m.enqueue(tampered(sent, s.link.tamper))
			continue
		}
		for _, delay := range s.link.delays() {
			datagrams := tampered(sent, s.link.tamper)
			time.AfterFunc(delay, func() {
				s.link.net.mu.Lock()
				defer s.link.net.mu.Unlock()
				if s.link.members[m] {
					m.enqueue(datagrams)
				}
			})
		}
	}
	return nil
}

// tampered copies the datagrams, applies change to each copy if change is not nil, and drops nil results. Copies are
// needed because a receiver decrypts in place. They share one allocation, which is much faster.
func tampered(datagrams [][]byte, change func([]byte) []byte) [][]byte {
	changed := make([][]byte, 0, len(datagrams))
	rest := bytes.Join(datagrams, nil)
	for _, original := range datagrams {
		datagram := slices.Clip(rest[:len(original)])
		rest = rest[len(original):]
		if change != nil {
			datagram = change(datagram)
		}
		if datagram != nil {
			changed = append(changed, datagram)
		}
	}
	return changed
}

func (m *member) enqueue(datagrams [][]byte) {
	for _, datagram := range datagrams {
		m.host.Heard.Add(int64(len(datagram)))
	}
	select {
	case m.queue <- datagrams:
	default: // drop the datagrams, as a full socket buffer would
	}
}

func (sender) Close() error { return nil }

type member struct {
	host    *Host
	link    *Link
	channel multicast.Channel
	queue   chan [][]byte
	left    chan struct{}
}

func (m *member) Receive(deliver func(multicast.Batch)) error {
	for {
		select {
		case datagrams := <-m.queue:
			m.host.awaitResume(m.left)
			deliver(multicast.Batch{Datagrams: datagrams})
		case <-m.left:
			return nil
		}
	}
}

func (m *member) Close() error {
	m.link.net.mu.Lock()
	defer m.link.net.mu.Unlock()
	delete(m.link.members, m)
	close(m.left)
	return nil
}
