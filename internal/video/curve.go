package video

import (
	"fmt"
	"slices"
	"time"

	"patchcast/internal/video/units"
)

// Curve is how many bytes of a video a player has used at each play time. Offsets has one entry for every Step seconds,
// from zero until the end of the file, and the curve is straight between them.
type Curve struct {
	Step    float64       `json:"step_seconds"`
	Offsets []units.Bytes `json:"offsets"`
}

// maxCurveSteps keeps a curve within a few kilobytes.
const maxCurveSteps = 512

// SteadyCurve returns the curve of a player that uses m as fast as a stream brings it. No player is faster.
func SteadyCurve(m Manifest) Curve {
	return Curve{Step: max(m.Length(), time.Millisecond).Seconds(), Offsets: []units.Bytes{0, m.Size}}
}

// CurveOf derives the curve of m from starts, which has the offset of the last keyframe up to each second.
func CurveOf(m Manifest, starts []units.Bytes) Curve {
	if len(starts) < 2 {
		return SteadyCurve(m)
	}
	// Spread the bytes between two keyframes evenly over the seconds between them.
	bySecond := Curve{Step: 1, Offsets: []units.Bytes{0}}
	for second, offset := range append(slices.Clip(starts), m.Size) {
		last := len(bySecond.Offsets) - 1
		from := bySecond.Offsets[last]
		if offset <= from || offset > m.Size || second == 0 || second < len(starts) && offset == starts[0] {
			continue
		}
		for s := 1; s <= second-last; s++ {
			bySecond.Offsets = append(bySecond.Offsets, from+(offset-from)*units.Bytes(s)/units.Bytes(second-last))
		}
	}
	seconds := len(bySecond.Offsets) - 1
	steps := min(seconds, maxCurveSteps)
	c := Curve{Step: float64(seconds) / float64(steps)}
	for i := range steps {
		c.Offsets = append(c.Offsets, bySecond.OffsetAt(units.Seconds(float64(i)*c.Step)))
	}
	c.Offsets = append(c.Offsets, m.Size)
	return c
}

// Validate checks a curve that came from the network.
func (c Curve) Validate(m Manifest) error {
	last := len(c.Offsets) - 1
	hasSteps := last >= 1 && last <= maxCurveSteps && c.Step > 0 && c.Step*float64(last) < 2*m.Seconds+60
	if !hasSteps || c.Offsets[0] != 0 || c.Offsets[last] != m.Size || !slices.IsSorted(c.Offsets) {
		return fmt.Errorf("the curve of %q is impossible", m.ID)
	}
	return nil
}

// OffsetAt returns how many bytes a player has used at the play time t.
func (c Curve) OffsetAt(t time.Duration) units.Bytes {
	steps, last := max(0, t.Seconds()/c.Step), len(c.Offsets)-1
	if steps >= float64(last) {
		return c.Offsets[last]
	}
	i := int(steps)
	return c.Offsets[i] + units.Bytes((steps-float64(i))*float64(c.Offsets[i+1]-c.Offsets[i]))
}

// TimeAt returns the play time at which a player needs the byte at offset.
func (c Curve) TimeAt(offset units.Bytes) time.Duration {
	after, _ := slices.BinarySearch(c.Offsets, max(0, offset)+1)
	steps := float64(after - 1)
	if after < len(c.Offsets) {
		steps += float64(offset-c.Offsets[after-1]) / float64(c.Offsets[after]-c.Offsets[after-1])
	}
	return units.Seconds(steps * c.Step)
}
