package video

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"patchcast/internal/video/units"
)

func TestACurveFollowsTheKeyframes(t *testing.T) {
	// Keyframes are two seconds apart. The first four seconds take 100 bytes each, and the last four 1,000.
	m := Manifest{Size: 4400, Seconds: 8, Rate: 8000}
	c := CurveOf(m, []units.Bytes{0, 0, 200, 200, 400, 400, 2400, 2400})
	for at, offset := range map[time.Duration]units.Bytes{0: 0, time.Second: 100, 5 * time.Second: 1400, 8 * time.Second: 4400} {
		if c.OffsetAt(at) != offset || c.TimeAt(offset) != at {
			t.Errorf("%v is at byte %d, and byte %d at %v", at, c.OffsetAt(at), offset, c.TimeAt(offset))
		}
	}
}

func TestAnyStartsGiveAValidCurve(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := Manifest{Size: units.Bytes(rapid.Int64Range(1, 1e6).Draw(t, "size")), Rate: 1e6}
		starts := make([]units.Bytes, rapid.IntRange(0, 2000).Draw(t, "seconds"))
		for i := range starts {
			starts[i] = units.Bytes(rapid.Int64Range(-1, int64(m.Size)*int64(i+9)/int64(len(starts))).Draw(t, "start"))
		}
		m.Seconds = float64(max(1, len(starts)))
		c := CurveOf(m, starts)
		if err := c.Validate(m); err != nil {
			t.Fatal(err, c)
		}
		offset := units.Bytes(rapid.Int64Range(0, int64(m.Size)).Draw(t, "offset"))
		if back := c.OffsetAt(c.TimeAt(offset)); back < offset-1 || back > offset+1 {
			t.Fatalf("byte %d comes back as %d", offset, back)
		}
	})
}
