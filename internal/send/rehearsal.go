package send

import (
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// Rehearsal is the test multicast that wire.Rehearsal describes.
type Rehearsal struct {
	request wire.RehearsalRequest
	starts  time.Time
	group   *Group
	stream  *Stream
}

// Rehearse schedules a rehearsal, which the caller must stop. Like a probe, it does not count as video sent.
// HandleProbes must have been called.
func (s *Sender) Rehearse(request wire.RehearsalRequest) (_ *Rehearsal, err error) {
	r := &Rehearsal{request: request, starts: time.Now().Add(wire.RehearsalLead), group: s.prober.NewGroup()}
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
			r.Stop()
			return nil, err
		}
	}
	return r, nil
}

// Starts returns when the first packet is due.
func (r *Rehearsal) Starts() time.Time { return r.starts }

// SSRC identifies the rehearsal.
func (r *Rehearsal) SSRC() uint32 { return r.stream.SSRC() }

// Invite sends the rehearsal on a path until leave is called, and returns what the site there needs to know.
func (r *Rehearsal) Invite(path multicast.Path) (_ wire.Rehearsal, leave func()) {
	stream := wire.Stream{
		Channel: r.group.Channel(path), SSRC: r.stream.SSRC(), Key: r.stream.Key(),
		StartsIn: wire.SecondsOf(time.Until(r.starts)),
	}
	return wire.Rehearsal{RehearsalRequest: r.request, Stream: stream}, r.stream.Listen(path, zeros{}).Leave
}

// Stop ends the multicast.
func (r *Rehearsal) Stop() { r.stream.Stop() }
