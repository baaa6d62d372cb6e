package audience

import (
	"time"

	"patchcast/internal/wire"
)

// A timeline begins with firstStep. Whenever it has more than maxPoints, its step is doubled.
const firstStep, maxPoints = 10 * time.Second, 1000

type timeline wire.Timeline

func (t *timeline) add(at time.Time, now wire.Watching) {
	t.Step = max(t.Step, wire.SecondsOf(firstStep))
	t.merge(wire.AudiencePoint{Time: at, Watching: now})
	for len(t.Points) > maxPoints {
		fine := t.Points
		t.Step, t.Points = 2*t.Step, nil
		for _, p := range fine {
			t.merge(p)
		}
	}
}

// merge adds a point to the last step, or begins the next with it. The clock may have been set back.
func (t *timeline) merge(p wire.AudiencePoint) {
	p.Time = p.Time.Truncate(t.Step.Duration()).UTC()
	if len(t.Points) == 0 || p.Time.After(t.Points[len(t.Points)-1].Time) {
		t.Points = append(t.Points, p)
		return
	}
	last := &t.Points[len(t.Points)-1].Watching
	last.Watching, last.Stalling = max(last.Watching, p.Watching.Watching), max(last.Stalling, p.Stalling)
}

func (t *timeline) clone() wire.Timeline {
	step := max(t.Step, wire.SecondsOf(firstStep))
	return wire.Timeline{Step: step, Points: append([]wire.AudiencePoint{}, t.Points...)}
}
