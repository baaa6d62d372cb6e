package daemon

import (
	"context"
	"io"
	"net/http"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// maxRecent is the maximum size of a repair served from Grant.Recent, which is buffered in memory.
const maxRecent = 2 << 20

// repair tries to serve ranges from the stream of the lease that r names, and reports whether it handled the request.
// It returns errResent if it answered by multicast.
func (s *Server) repair(w io.Writer, r *http.Request, m video.Manifest, ranges []byterange.Range) (bool, error) {
	id := r.Header.Get(wire.LeaseHeader)
	if id == "" {
		return false, nil
	}
	grant, ok := s.leases.Holder(wire.LeaseID(id))
	if !ok || grant.video.Version != m.Version {
		return false, nil
	}
	switch err := s.awaitLateStream(r.Context(), grant, ranges); {
	case err != nil:
		return true, err
	case grant.Repair != nil && grant.Repair(ranges, r.Header.Get(wire.ParityHeader) != ""):
		return true, errResent
	case grant.Recent == nil || byterange.Total(ranges) > maxRecent:
		return false, nil
	}

	data := make([]byte, byterange.Total(ranges))
	rest := data
	for _, part := range ranges {
		if n, _ := grant.Recent.ReadAt(rest[:part.Len()], int64(part.From)); n < int(part.Len()) {
			return false, nil
		}
		rest = rest[part.Len():]
	}
	s.sent.Add(int64(len(data)))
	_, err := w.Write(data)
	return true, err
}

// awaitLateStream holds a request for packets that the stream has yet to send, as when this host or its source has
// stalled. Every listener asks for those, so answering by unicast would multiply the traffic. It returns errResent once
// the stream has sent some of them, the cause if the link holds it up for long, and nil if nothing says that it will.
func (s *Server) awaitLateStream(ctx context.Context, grant *Grant, ranges []byterange.Range) error {
	// A stream that has stood still takes up to catchUpTime to reach what its listeners ask for.
	const poll, catchUpTime = 20 * time.Millisecond, 300 * time.Millisecond
	first := video.Packet(ranges[0].From / video.PacketSize)
	last := video.PacketsIn(ranges[len(ranges)-1].To) - 1
	if grant.IsUnsent == nil || !grant.IsUnsent(last) {
		return nil
	}
	for began := time.Now(); wait.For(ctx, poll) && grant.IsUnsent(last); {
		waited, hasBegun := time.Since(began), !grant.IsUnsent(first)
		if waited < catchUpTime {
			continue
		}
		if hasBegun {
			break
		}
		if cause := s.whyLate(grant.video); cause == nil || waited > video.InHand {
			return cause
		}
	}
	return errResent
}
