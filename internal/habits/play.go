package habits

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video/units"
)

// A player reads until it has maxInHand seconds, and begins to play once it has minInHand.
const minInHand, maxInHand = 2, 10

// Source is a video as a player gets it.
type Source interface {
	// Read gets the video from a second on, and calls arrived with the second up to which it has got. It returns nil at
	// the end of the video, or else the first error of arrived.
	Read(ctx context.Context, from float64, arrived func(second float64) error) error
	// SetSpeed is told of each change of speed. Zero is a pause.
	SetSpeed(speed float64)
}

// Playback is how a viewing went.
type Playback struct {
	Began   time.Time     // zero if the picture never came
	Watched time.Duration // how long the picture moved
	Stalled time.Duration // the wait for the picture after a seek does not count
	Stalls  int
}

// Play acts out a viewing in real time.
func (v Viewing) Play(ctx context.Context, source Source) (Playback, error) {
	p := &playhead{Viewing: v, source: source}
	if v.Speed != 1 {
		source.SetSpeed(v.Speed)
	}
	for len(p.Stretches) > 0 {
		if err := p.playStretches(ctx); !errors.Is(err, errSought) {
			return p.Playback, err
		}
	}
	return p.Playback, nil
}

var errSought = errors.New("the viewer has moved to another place, or left")

// playhead is a player that is part of the way through a viewing. Stretches has those that are left.
type playhead struct {
	Viewing
	Playback
	source  Source
	at, has float64   // the second that is on the screen, and the second up to which data has come
	clock   time.Time // when at came on the screen; zero until the picture moves
}

// playStretches plays from the start of the first stretch, until the viewer seeks or leaves. The source is read in the
// background, since people pause and seek on time even when no data is coming.
func (p *playhead) playStretches(ctx context.Context) error {
	from := p.Stretches[0].From
	p.at, p.has, p.clock = from, from, time.Time{}
	var reading sync.WaitGroup
	defer reading.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	arrivals, taken, ended := make(chan float64, 1), make(chan error, 1), make(chan error, 1)
	reading.Go(func() {
		ended <- p.source.Read(ctx, from, func(second float64) error {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			arrivals <- second
			select {
			case err := <-taken:
				return err
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	for {
		var stretchEnds <-chan time.Time
		to := p.Stretches[0].To
		if !p.clock.IsZero() && to <= p.has {
			stretchEnds = time.After(time.Until(p.clock) + units.Seconds((to-p.at)/p.Speed))
		}
		var err error
		select {
		case second := <-arrivals:
			err = p.receive(ctx, second)
			taken <- err
		case <-stretchEnds:
			err = p.playTo(ctx, math.Nextafter(to, math.Inf(1)))
		case err = <-ended:
			if err == nil { // the player has all the rest
				return p.receive(ctx, math.Inf(1))
			}
		}
		if err != nil {
			return err
		}
	}
}

// receive takes in data up to a second, and returns when the player has room for more.
func (p *playhead) receive(ctx context.Context, second float64) error {
	if !p.clock.IsZero() {
		// While it waited for this data, the player has played what it had, and may have run out.
		if err := p.playTo(ctx, min(p.has, p.at+p.Speed*time.Since(p.clock).Seconds())); err != nil {
			return err
		}
		if late := time.Since(p.clock); p.at >= p.has && late > 0 {
			p.Stalled, p.clock = p.Stalled+late, time.Now()
			p.Stalls++
		}
	}
	if p.has = second; p.clock.IsZero() && p.has-p.at >= minInHand {
		p.clock = time.Now()
		p.Began = cmp.Or(p.Began, p.clock)
	}
	return p.playTo(ctx, p.has-maxInHand)
}

// playTo plays, and pauses on the way, until a second is on the screen. It returns errSought if the viewer goes
// elsewhere before that.
func (p *playhead) playTo(ctx context.Context, second float64) error {
	for second > p.at {
		s := p.Stretches[0]
		reached := min(second, s.To)
		lasts := units.Seconds((reached - p.at) / p.Speed)
		p.at, p.clock, p.Watched = reached, p.clock.Add(lasts), p.Watched+lasts
		if !wait.For(ctx, time.Until(p.clock)) {
			return context.Cause(ctx)
		}
		if reached < s.To {
			break
		}
		if s.Pause > 0 {
			p.source.SetSpeed(0)
			p.clock = p.clock.Add(s.Pause)
			wait.For(ctx, time.Until(p.clock))
			p.source.SetSpeed(p.Speed)
		}
		if p.Stretches = p.Stretches[1:]; len(p.Stretches) == 0 || p.Stretches[0].From != s.To {
			return errSought
		}
	}
	return nil
}
