package live

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/time/rate"

	"patchcast/internal/wire"
	"patchcast/origin/internal/media"
)

// Input is a UDP address at which an event arrives.
type Input struct {
	ID      string
	Address netip.AddrPort
	// Source is the only host whose datagrams are accepted. Default: the first host to send, until it falls silent.
	Source    netip.Addr
	Interface string // the interface on which to join a multicast group; default: the system's choice
}

// ParseInput parses ID=udp://ADDR:PORT, with the optional query parameters source and interface.
func ParseInput(text string) (in Input, err error) {
	bad := func(problem string) (Input, error) {
		return in, fmt.Errorf("%q %s: write it like talk=udp://0.0.0.0:5000?source=10.0.0.7", text, problem)
	}
	at := max(strings.LastIndex(strings.ToLower(text), "=udp://"), strings.LastIndex(strings.ToLower(text), "=rtp://"))
	if at < 0 {
		return bad("is not an id and a UDP address")
	}
	in.ID = text[:at]
	if err := CheckID(in.ID); err != nil {
		return in, err
	}
	u, err := url.Parse(text[at+1:])
	if err != nil {
		return bad("has no sound URL")
	}
	host := strings.Replace(cmp.Or(u.Hostname(), "0.0.0.0"), "localhost", "127.0.0.1", 1)
	in.Address, err = netip.ParseAddrPort(net.JoinHostPort(host, u.Port()))
	if err != nil || strings.Trim(u.Path, "/") != "" || in.Address.Addr().IsMulticast() && !in.Address.Addr().Is4() {
		return bad("needs a numeric address and a port, and a group must be of IPv4")
	}
	query := u.Query()
	in.Interface = query.Get("interface")
	// VLC's URL syntax puts the source before an @.
	if source := cmp.Or(query.Get("source"), u.User.Username()); source != "" {
		in.Source, err = netip.ParseAddr(source)
		if err != nil {
			return bad("has a source that is not a numeric address")
		}
	}
	for name := range query {
		if name != "source" && name != "interface" {
			return bad("has a parameter other than source and interface")
		}
	}
	return in, nil
}

// Listen opens a UDP input, and records events from it in the background until the Recorder is closed.
func (s *Recorder) Listen(in Input) error {
	socket, err := listen(in)
	if err != nil {
		return fmt.Errorf("%s: %w", in.ID, err)
	}
	log := s.config.Log.With("event", in.ID)
	log.Info("listening for an event", "address", socket.LocalAddr())
	if !in.Source.IsValid() && !in.Address.Addr().IsLoopback() {
		log.Warn("anyone who can reach this UDP input can publish: add ?source=ADDRESS to --live")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.awaited = append(s.awaited, in.ID)
	context.AfterFunc(s.running, func() { socket.Close() })
	r := &receiver{
		recorder: s,
		input:    in,
		log:      log,
		limit:    newRateLimiter(),
		warn:     rate.Sometimes{Interval: time.Minute},
	}
	s.tasks.Go(func() { r.run(socket) })
	return nil
}

func listen(in Input) (*ipv4.PacketConn, error) {
	const socketBuffer = 8 << 20 // absorbs an encoder's bursts
	network := "udp4"
	if in.Address.Addr().Is6() {
		network = "udp6"
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(in.Address))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(socketBuffer) // best effort: the kernel may cap the size
	socket := ipv4.NewPacketConn(conn)
	if in.Address.Addr().IsMulticast() {
		err = join(socket, in)
	}
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

func join(socket *ipv4.PacketConn, in Input) (err error) {
	var iface *net.Interface
	if in.Interface != "" {
		iface, err = net.InterfaceByName(in.Interface)
		if err != nil {
			return err
		}
	}
	// The socket is bound to the wildcard address, so it also receives other groups on the same port. Request each
	// datagram's destination address, in order to filter those out.
	_ = socket.SetControlMessage(ipv4.FlagDst, true) // not supported on Windows
	group := &net.UDPAddr{IP: in.Address.Addr().AsSlice()}
	if isSourceSpecific := group.IP[0] == 232; isSourceSpecific && in.Source.IsValid() {
		err = socket.JoinSourceSpecificGroup(iface, group, &net.UDPAddr{IP: in.Source.AsSlice()})
	} else {
		err = socket.JoinGroup(iface, group)
	}
	if err != nil {
		return fmt.Errorf("cannot join the group (%w): name where with ?interface=NAME", err)
	}
	return nil
}

// receiver records the datagrams that arrive at one input. It is used by a single goroutine.
type receiver struct {
	recorder *Recorder
	input    Input
	log      *slog.Logger
	limit    *rate.Limiter
	warn     rate.Sometimes

	sender       netip.AddrPort
	lastReceived time.Time
	reassembler  reassembler
	unverified   []byte     // the start of a sender's stream, buffered until it is recognised as MPEG-TS
	by           *publisher // nil until the stream has been recognised
	number       int        // counts the input's events from 1, for the suffix of their ids
}

func (r *receiver) run(socket *ipv4.PacketConn) {
	buffer := make([]byte, 64<<10)
	for {
		var deadline time.Time
		if r.reassembler.hasGap() {
			deadline = time.Now().Add(reorderTimeout)
		}
		_ = socket.SetReadDeadline(deadline) // if the socket is closed, the read reports it
		n, control, from, err := socket.ReadFrom(buffer)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case errors.Is(err, os.ErrDeadlineExceeded):
			r.record(r.reassembler.flush())
		case err != nil:
			r.logWarning("cannot read a UDP input", err)
		case control == nil || control.Dst.Equal(r.input.Address.Addr().AsSlice()):
			r.handleDatagram(from.(*net.UDPAddr).AddrPort(), buffer[:n])
		}
	}
}

func (r *receiver) logWarning(message string, cause error) {
	r.warn.Do(func() { r.log.Warn(message, "cause", cause) })
}

func (r *receiver) handleDatagram(from netip.AddrPort, datagram []byte) {
	const sameHostTakeover = time.Second // a restarted encoder sends from a new port, and may take over this soon
	silence := time.Since(r.lastReceived)
	switch isSameHost := from.Addr() == r.sender.Addr(); {
	case r.input.Source.IsValid() && from.Addr().Unmap() != r.input.Source:
		r.logWarning("ignoring a sender", fmt.Errorf("%v is not the input's source", from.Addr()))
		return
	case from == r.sender && silence < takeoverAfter:
	case r.by != nil && from != r.sender && (silence < sameHostTakeover || silence < takeoverAfter && !isSameHost):
		r.logWarning("ignoring a sender", fmt.Errorf("%v is sending already, and %v is a second", r.sender, from))
		return
	default:
		r.detach()
		r.sender, r.reassembler = from, reassembler{}
	}
	r.lastReceived = time.Now()
	if !r.limit.AllowN(r.lastReceived, len(datagram)) {
		r.logWarning("dropping datagrams", fmt.Errorf("an event may have %v", MaxRate))
		return
	}
	r.record(r.reassembler.push(datagram))
}

func (r *receiver) detach() {
	if r.by != nil {
		r.by.detach()
	}
	r.by, r.unverified = nil, nil
}

func (r *receiver) record(data []byte) {
	if r.by == nil {
		data = r.begin(data)
	}
	if len(data) == 0 {
		return
	}
	err := r.by.write(data)
	// A UDP sender cannot be told that its id is taken, so later events get the ids ID-2, ID-3 and so on.
	for errors.As(err, new(takenError)) && r.by.needsFreshID && r.number%10_000 != 0 {
		r.number++
		r.by.ID = r.id()
		err = r.by.write(nil)
	}
	switch {
	case err == nil:
	case r.by.event == nil:
		r.logWarning("cannot begin an event", err)
	default:
		r.warn.Do(func() { r.by.logDeparture(err) })
	}
	if err != nil && wire.StatusOf(err) != http.StatusInsufficientStorage {
		r.detach()
	}
}

func (r *receiver) id() string {
	if r.number > 1 {
		return fmt.Sprint(r.input.ID, "-", r.number)
	}
	return r.input.ID
}

// begin buffers data until the stream is recognised as MPEG-TS. It then makes the sender a publisher, and returns the
// buffered bytes.
func (r *receiver) begin(data []byte) []byte {
	r.unverified = append(r.unverified, data...)
	if len(r.unverified) < media.SniffSize {
		return nil
	}
	data, r.unverified = r.unverified, nil
	if !media.BeginsAsTS(data) {
		r.logWarning("ignoring a sender", fmt.Errorf("what %v sends is not an MPEG-TS, plain or in RTP", r.sender))
		return nil
	}
	r.number = max(1, r.number)
	r.by = r.recorder.newPublisher(Source{
		ID: r.id(), Address: r.sender.String(), Holds: true, Disconnect: func() {}, needsFreshID: true,
	})
	return data
}
