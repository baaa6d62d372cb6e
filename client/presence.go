package client

import (
	"context"
	"crypto/rand"
	"net/http"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// presence tells the proxy what one viewing's player shows. The renewals of leases would not do for that: they stop
// once the video has arrived, and are far apart in a crowd.
type presence struct {
	viewing *Viewing
	wire.Presence
	// unconfirmed is how long an event has stood still. That counts as a stall once the event goes on, since the origin
	// also waits a minute for the encoder after an event's true end.
	unconfirmed wire.Seconds
	stalledAt   wire.Seconds // Watched when that began
}

// lookInterval is how often the player's state is sampled.
const lookInterval = 200 * time.Millisecond

// attend reports on the viewing until it is closed, and once more then.
func (v *Viewing) attend() {
	defer close(v.attended)
	p := presence{viewing: v, Presence: wire.Presence{Viewer: rand.Text(), ID: v.id}}
	answers := make(chan presenceAnswer, 1)
	var due time.Time
	isAsking, looked := false, time.Now()
	for wait.For(v.open, lookInterval) {
		p.look(time.Since(looked))
		looked = time.Now()
		select {
		case answer := <-answers:
			switch status := wire.StatusOf(answer.err); {
			case status == http.StatusNotFound && !v.video.Channel:
				return // the proxy is an older one, or the video has gone
			case status == http.StatusGone:
				v.current().playback.Revoke(answer.err)
			case answer.err == nil:
				p.Told = &answer.told
			}
			isAsking, due = false, time.Now().Add(max(time.Second, answer.Next.Duration()))
		default:
		}
		if !isAsking && p.Watched > 0 && !time.Now().Before(due) {
			isAsking = true
			go func(said wire.Presence) { answers <- v.client.tell(v.open, said) }(p.Presence)
		}
	}
	if isAsking {
		<-answers
	}
	p.finish(time.Since(looked))
	if p.Watched > 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(v.open), time.Second/2)
		defer cancel()
		v.client.tell(ctx, p.Presence)
	}
}

type presenceAnswer struct {
	wire.PresenceAnswer
	told wire.Spent
	err  error
}

func (c *Client) tell(ctx context.Context, p wire.Presence) presenceAnswer {
	answer, err := c.proxy.Attend(ctx, p)
	return presenceAnswer{answer, p.Spent, err}
}

// look counts the time since the last look. A host that was suspended showed nothing meanwhile.
func (p *presence) look(elapsed time.Duration) {
	spent, doing, at := p.viewing.current().playback.Look(min(elapsed, 2*lookInterval))
	if p.viewing.video.Live {
		if p.unconfirmed == 0 {
			p.stalledAt = p.Watched
		}
		p.unconfirmed, spent.Stalled = p.unconfirmed+spent.Stalled, 0
		goesOn := p.Watched-p.stalledAt > wire.SecondsOf(video.InHand) && !p.viewing.current().hasEnded()
		if doing == wire.Playing && goesOn {
			spent.Stalled, p.unconfirmed = p.unconfirmed, 0
		}
	}
	p.Spent, p.Doing, p.At = p.Plus(spent), doing, wire.SecondsOf(at)
}

// finish counts the last moments. A reader that has taken the video to its end is left to play the rest.
func (p *presence) finish(elapsed time.Duration) {
	p.Add(p.Doing, min(elapsed, lookInterval))
	if m := p.viewing.video; p.viewing.isConsumed.Load() && !m.Live {
		p.Add(wire.Playing, max(0, units.Seconds(m.Seconds)-p.At.Duration()-elapsed))
		p.At = wire.Seconds(m.Seconds)
	}
	p.Doing = wire.Idle
}
