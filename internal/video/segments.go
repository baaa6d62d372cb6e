package video

import (
	"fmt"
	"slices"
	"sort"
	"time"

	"patchcast/internal/video/span"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

// Segment is a part of an MPEG-TS that begins with a keyframe. It ends where the next segment begins.
type Segment struct {
	Seconds float64     `json:"seconds"`
	Offset  units.Bytes `json:"offset"`
	// Jump marks a discontinuity after the previous segment: in the timestamps, the tracks or the picture's format.
	Jump bool `json:"jump,omitempty"`
	// Mid marks a segment that only continues a long one, and begins with no keyframe. It lets an event's HLS playlist
	// keep to MaxEventSegment whatever the encoder does.
	Mid bool `json:"mid,omitempty"`
	// PID is the track whose frame begins the segment. It is zero from an origin that does not say.
	PID ts.PID `json:"pid,omitempty"`
}

// Segments lists the points at which an MPEG-TS can be cut.
type Segments struct {
	List []Segment `json:"segments"`
	// TablesFrom and TablesTo are the byte range of the PAT and PMT, which list the tracks. Both are zero if every
	// segment begins with its own tables.
	TablesFrom units.Bytes `json:"tables_from,omitempty"`
	TablesTo   units.Bytes `json:"tables_to,omitempty"`
	// TablesFor is the offset of the first segment that does not begin with its own tables.
	TablesFor units.Bytes `json:"tables_for,omitempty"`
	// Sounds has an entry for each change in the format of the sound.
	Sounds []SoundChange `json:"sounds,omitempty"`
	// Event is set for a live event and for its recording, which have the same segments.
	Event bool `json:"event,omitempty"`
	// Forgotten is how many segments a channel no longer lists. ForgottenRuns is how many times a new run has begun,
	// as BeginsRun has it, after the very first segment and up to the first that is listed.
	Forgotten     int `json:"forgotten,omitempty"`
	ForgottenRuns int `json:"forgotten_runs,omitempty"`
}

// MaxEventSegment is the longest that a segment lasts while frames keep coming, if those marked Mid count. It rounds to
// the target duration that Apple asks of HLS.
const MaxEventSegment = 6490 * time.Millisecond

// SoundChange says that the sound has a format from an offset on.
type SoundChange struct {
	Offset units.Bytes `json:"offset"`
	ts.SoundFormat
}

// SoundOf returns the format that the sound has at the end of segment n. It is zero if there has been no sound.
func (s Segments) SoundOf(n int) ts.SoundFormat {
	known := len(s.Sounds)
	if n+1 < len(s.List) {
		known = sort.Search(known, func(i int) bool { return s.Sounds[i].Offset >= s.List[n+1].Offset })
	}
	if known == 0 {
		return ts.SoundFormat{}
	}
	return s.Sounds[known-1].SoundFormat
}

// BeginsRun reports whether segment n comes after a discontinuity, and so needs a header of its own.
func (s Segments) BeginsRun(n int) bool {
	return n == 0 || s.List[n].Jump || s.SoundOf(n) != s.SoundOf(n-1)
}

// After returns s without its first skip segments, which count those that are forgotten.
func (s Segments) After(skip int) Segments {
	s.List = s.List[max(0, min(skip-s.Forgotten, len(s.List))):]
	return s
}

// Count returns how many segments there have been.
func (s Segments) Count() int { return s.Forgotten + len(s.List) }

// Extend returns s followed by more, which is a later state of the same event after s.Count segments.
func (s Segments) Extend(more Segments) Segments {
	if more.Forgotten < s.Forgotten { // an origin that has restarted offers more of a channel, for a moment
		more.Forgotten, more.ForgottenRuns = s.Forgotten, s.ForgottenRuns
	}
	more.List = append(s.After(more.Forgotten).List, more.List...)
	return more
}

// WithoutMids returns s with each segment that is marked Mid joined to the one before.
func (s Segments) WithoutMids() Segments {
	s.List = slices.DeleteFunc(slices.Clone(s.List), func(segment Segment) bool { return segment.Mid })
	return s
}

// Tables returns the byte range of the PAT and PMT, which a player needs before any segment.
func (s Segments) Tables() span.Span[units.Bytes] { return span.Of(s.TablesFrom, s.TablesTo) }

// Validate checks segments that came from the network or the disk.
func (s Segments) Validate(m Manifest) error {
	const maxTables = 1 << 20
	valid := min(s.Forgotten, s.ForgottenRuns) >= 0 &&
		s.TablesFrom >= 0 && s.TablesTo <= m.Size && s.Tables().Len() <= maxTables
	last := Segment{Offset: -1}
	for _, next := range s.List {
		valid = valid && next.Offset > last.Offset && next.Offset < m.Size && next.Seconds >= last.Seconds
		last = next
	}
	if !valid {
		return fmt.Errorf("the segments of %q are impossible", m.ID)
	}
	return nil
}

// At returns the index of the segment from which a player reaches the play time at. s.List must not be empty.
func (s Segments) At(at time.Duration) int {
	after := sort.Search(len(s.List), func(i int) bool { return s.List[i].Seconds > at.Seconds() })
	return s.KeyedBefore(after)
}

// Containing returns the index of the segment from which a player reaches the byte before offset.
func (s Segments) Containing(offset units.Bytes) int {
	return s.KeyedBefore(sort.Search(len(s.List), func(i int) bool { return s.List[i].Offset >= offset }))
}

// KeyedBefore returns the index of the last segment before n that is not marked Mid, or zero.
func (s Segments) KeyedBefore(n int) int {
	for n--; n > 0 && s.List[n].Mid; {
		n--
	}
	return max(0, n)
}

// Longest returns the duration of the longest segment. seconds is the video's length, at which the last segment ends.
func (s Segments) Longest(seconds float64) time.Duration {
	var longest float64
	for _, segment := range slices.Backward(s.List) {
		longest = max(longest, seconds-segment.Seconds)
		seconds = segment.Seconds
	}
	return units.Seconds(longest)
}
