// Package doctor tests the multicast path from a daemon to this host (examine.go). It then explains why no packets
// arrive (silence.go) or, if some do, checks join latency, MTU, loss, flooding and buffers (diagnose.go).
package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

// Examination holds the measurements from one multicast probe.
type Examination struct {
	Probe wire.Probe
	Join  multicast.JoinKind
	// Own is the interface on which a viewer or proxy on this host would join. All lists every interface on which the
	// probe's group was joined.
	Own *Interface
	All []*Interface

	Routed bool // the daemon is on another subnet
	// Routers is the number of routers on the path to the daemon. It is measured only if nothing arrived, and is zero
	// if unknown.
	Routers int
	Dropped int64
	Buffer  int64 // the maximum socket receive buffer (rmem_max), or zero if unknown
}

// Interface is one of this host's network interfaces, and what it received during the probe.
type Interface struct {
	net.Interface
	// ReversePath is set if rp_filter would drop the source's packets on this interface. It names the interface that
	// the route to the source uses.
	ReversePath string
	// Counted and Stray are packet counts estimated from the interface's own byte counter. Counted is for the probe's
	// group, and Stray is for a second group that no host joined. Both are -1 if unknown.
	Counted, Stray int64
	JoinLatency    time.Duration // from the join to the first packet

	got span.Set[video.Packet]
}

func (i *Interface) hasReceived() bool { return len(i.got.Spans()) > 0 }

// fullPackets returns how many full-size probe packets arrived, and how many were sent after the join took effect.
func (i *Interface) fullPackets() (arrived, sent int) {
	full := span.Of[video.Packet](wire.ProbeSmall, wire.ProbeBeats)
	spans := i.got.Spans()
	if len(spans) > 0 && spans[len(spans)-1].To <= full.To {
		full.From = max(full.From, spans[0].From)
	}
	for _, s := range spans {
		arrived += int(s.Clip(full).Len())
	}
	return arrived, int(full.Len())
}

// Examine asks the daemon for a probe and measures what arrives. It takes about six seconds, or twice that if the
// source-specific join receives nothing and an any-source join is tried. name selects the interface to diagnose; if it
// is empty, the interface that reaches the daemon is used.
func Examine(ctx context.Context, daemon *upstream.Daemon, name string) (Examination, error) {
	// A first request discovers the local address that reaches the daemon. The probe request carries that address in a
	// header, because a front end may hide it from the daemon.
	if err := daemon.Ping(ctx); err != nil && wire.StatusOf(err) == 0 {
		return Examination{}, err
	}
	e, err := examineBy(ctx, daemon, name, multicast.SourceSpecific)
	if err == nil && !e.isReceivedAnywhere() && !e.isSourceSpecificOnly() {
		e, err = examineBy(ctx, daemon, name, multicast.AnySource)
	}
	if err == nil && !e.Own.hasReceived() && e.Routed {
		e.Routers = countRouters(ctx, daemon.Peer(), e.Probe.TTL)
	}
	return e, err
}

func (e Examination) isReceivedAnywhere() bool {
	return slices.ContainsFunc(e.All, (*Interface).hasReceived)
}

func (e Examination) isSourceSpecificOnly() bool {
	return netip.MustParsePrefix("232.0.0.0/8").Contains(e.Probe.Stream.Group.Addr())
}

func examineBy(
	ctx context.Context, daemon *upstream.Daemon, name string, kind multicast.JoinKind,
) (Examination, error) {
	probe, err := requestProbe(ctx, daemon)
	if err != nil {
		return Examination{}, err
	}
	e := Examination{Probe: probe, Join: kind, Buffer: bufferLimit()}
	began := time.Now().Add(probe.Lead.Duration())
	log := slog.New(slog.DiscardHandler)
	network := multicast.System(log)
	own, err := daemon.Path(network, name)
	if err != nil {
		return e, err
	}
	receiver := multicast.NewReceiver(multicast.ReceiverConfig{Network: network, Log: log})
	receiver.SuggestJoinKind(probe.Stream.Source, kind)

	// The error is ignored because daemon.Path has just found an interface successfully.
	interfaces, _ := net.Interfaces()
	for _, ifi := range interfaces {
		i := &Interface{Interface: ifi, ReversePath: rpFilterInterface(network, ifi, probe.Stream.Source)}
		leave, err := i.listen(network, receiver, probe.Stream)
		switch {
		case err == nil:
			defer leave() // the receiver does not modify i after leave returns
			e.All = append(e.All, i)
		case ifi.Index == own.Interface:
			return e, cannotJoin(i, probe.Stream.Group, err)
		}
		if ifi.Index == own.Interface {
			e.Own = i
			e.Routed = !onLink(ifi, probe.Stream.Source)
		}
	}
	if e.Own == nil {
		return e, errors.New("the interface that leads to the daemon has just gone: try again")
	}
	err = countPackets(ctx, e.All, began)
	e.Dropped = receiver.Dropped()
	return e, err
}

func cannotJoin(i *Interface, group netip.AddrPort, cause error) error {
	if errors.Is(cause, os.ErrPermission) && group.Port() < 1024 {
		return fmt.Errorf(
			"only root can receive on UDP port %d: upgrade the daemon, or have it listen on a port from 1024 up",
			group.Port())
	}
	return fmt.Errorf("cannot join a group on %s: %w", i.Name, cause)
}

// requestProbe asks the daemon for a probe, and retries while the daemon is busy with another host's probe.
func requestProbe(ctx context.Context, daemon *upstream.Daemon) (wire.Probe, error) {
	const pause, maxTries = 250 * time.Millisecond, 60
	for tries := 1; ; tries++ {
		probe, err := daemon.Probe(ctx)
		if wire.StatusOf(err) != http.StatusServiceUnavailable || tries == maxTries {
			return probe, err
		}
		time.Sleep(pause)
	}
}

func (i *Interface) listen(network multicast.Network, receiver *multicast.Receiver, s wire.Stream) (func(), error) {
	path, err := network.Path(i.Name, netip.Addr{}, netip.Addr{})
	if err != nil {
		return nil, err
	}
	joined := time.Now()
	return receiver.Listen(s.By(path), s.SSRC, s.Key, func(first multicast.Index, data []byte) {
		if !i.hasReceived() {
			i.JoinLatency = time.Since(joined)
		}
		i.got.Add(span.Of(video.Packet(first), video.Packet(first)+video.PacketsIn(units.Bytes(len(data)))))
	})
}

// countPackets waits for the probe that started at began to end, and sets each interface's Counted and Stray.
//
// An interface counts packets before the kernel filters them, so its counter also shows packets that no socket
// receives. The counter includes unrelated traffic too, so the background rate is measured during a pause in the probe
// and subtracted.
func countPackets(ctx context.Context, interfaces []*Interface, began time.Time) error {
	const margin, quiet = 100 * time.Millisecond, 500 * time.Millisecond
	times := []time.Duration{
		wire.ProbeFullAt - margin,
		wire.ProbeStrayAt - quiet - margin,
		wire.ProbeStrayAt - margin,
		wire.ProbeOver - margin,
	}
	counts := make(map[*Interface][]int64)
	for _, at := range times {
		if !wait.For(ctx, time.Until(began.Add(at))) {
			return ctx.Err()
		}
		for _, i := range interfaces {
			counts[i] = append(counts[i], bytesReceived(i.Name))
		}
	}

	for i, count := range counts {
		backgroundRate := float64(count[2]-count[1]) / quiet.Seconds()
		aboveBackground := func(from int) int64 {
			background := backgroundRate * (times[from+1] - times[from]).Seconds()
			return int64(max(0, float64(count[from+1]-count[from])-background)) / int64(video.PacketSize)
		}
		i.Counted, i.Stray = aboveBackground(0), aboveBackground(2)
		isBusy := backgroundRate > 1.5*wire.ProbeFull*float64(video.PacketSize)
		if count[0] < 0 || i.Flags&net.FlagLoopback != 0 || isBusy {
			i.Counted, i.Stray = -1, -1
		}
	}
	return nil
}
