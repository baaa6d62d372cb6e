package send

import (
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// rehearsal is the test multicast that wire.Rehearsal describes.
type rehearsal struct {
	sender  *Sender
	request wire.RehearsalRequest
	starts  time.Time
	group   *Group
	stream  *Stream
}

// rehearse schedules a rehearsal, which the caller must stop. Like a probe, it does not count as video sent.
// HandleProbes must have been called.
func (s *Sender) rehearse(request wire.RehearsalRequest, starts time.Time) (_ *rehearsal, err error) {
	r := &rehearsal{sender: s, request: request, starts: starts, group: s.prober.NewGroup()}
	if r.stream, err = r.group.Start(video.Manifest{}, schedule.Stream{}, nil, r.group.Close); err != nil {
		r.group.Close()
		return nil, err
	}
	var runs []multicast.Run
	for p := range video.Packet(wire.RehearsalSmall) {
		runs = append(runs, smallPacket(p, r.starts.Add(time.Duration(p)*wire.RehearsalSmallLasts/wire.RehearsalSmall)))
	}
	runs = append(runs, multicast.Run{
		Data:          zeros{},
		From:          wire.RehearsalSmall,
		End:           int64((wire.RehearsalSmall + request.FullPackets()).Offset()),
		Start:         r.starts.Add(wire.RehearsalSmallLasts),
		BitsPerSecond: int64(request.Rate),
	})
	for _, run := range runs {
		if err := r.stream.Add(run); err != nil {
			r.stream.Stop()
			return nil, err
		}
	}
	return r, nil
}

// invite sends the rehearsal on a path until leave is called, and returns what a receiver there needs to know.
func (r *rehearsal) invite(path multicast.Path) (_ wire.Rehearsal, leave func()) {
	stream := wire.Stream{
		Channel: r.group.Channel(path), SSRC: r.stream.SSRC(), Key: r.stream.Key(),
		StartsIn: wire.SecondsOf(time.Until(r.starts)),
	}
	return wire.Rehearsal{RehearsalRequest: r.request, Stream: stream}, r.stream.Listen(path, zeros{}).Leave
}
