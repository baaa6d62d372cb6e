package video

import (
	"slices"
	"testing"
)

func TestAChannelsSegmentsStayInOrderWhenItsOriginRestarts(t *testing.T) {
	listed := func(from, to int) Segments {
		s := Segments{Forgotten: from}
		for n := from; n < to; n++ {
			s.List = append(s.List, Segment{Seconds: float64(n)})
		}
		return s
	}
	var known Segments
	for _, state := range []Segments{listed(100, 110), listed(96, 110), listed(101, 112)} {
		known = known.Extend(state.After(known.Count()))
	}
	if want := listed(101, 112); !slices.Equal(known.List, want.List) || known.Forgotten != want.Forgotten {
		t.Errorf("the list is %+v", known)
	}
}
