package media

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

// tsCuts finds the offsets from which a transport stream can be played. What it has listed never changes, so the
// playlist of a live event only grows.
type tsCuts struct {
	starts *starts       // nil for an event
	base   time.Duration // the play time at which the demuxer's clock began
	// forgotten and forgottenRuns are those of video.Segments.
	forgotten, forgottenRuns int
	list                     []video.Segment
	keyed                    time.Duration // when the last segment that is not marked Mid began
	jumped                   bool          // the stream has had a discontinuity since then

	lastPAT, lastLead  units.Bytes // the offsets of the latest PAT, and of the latest frame that could begin a segment
	tables, lastTables span.Span[units.Bytes]
	bare               *units.Bytes // the offset of the first segment that does not begin with a PAT

	parameters []byte // the start of the picture's latest parameter set
	sounds     []video.SoundChange
	lastSound  ts.SoundFormat
}

const (
	// maxTableDistance is how many bytes before a frame a PAT may be, and still count as the start of that frame.
	maxTableDistance = 16 * 204
	// A segment normally lasts at least minSegment. If no keyframe arrives within maxSegment, any frame begins the next
	// segment.
	minSegment = 900 * time.Millisecond
	maxSegment = 20 * time.Second
	// midAfter leaves a keyframe interval of six seconds whole.
	midAfter = 6100 * time.Millisecond
	// maxSoundChanges bounds a list that goes with every answer about the segments.
	maxSoundChanges = 1000
)

// addTable notes the place of a packet that may begin a PAT or a PMT.
func (c *tsCuts) addTable(d *ts.Demuxer, packet ts.Packet, place span.Span[units.Bytes]) {
	const maxApart = 1 << 20
	switch {
	case !packet.BeginsUnit():
	case packet.PID() == 0:
		c.lastPAT = place.From
	case d.IsMapTable(packet.PID()) && place.To-c.lastPAT < maxApart:
		c.lastTables = span.Of(c.lastPAT, place.To)
		c.tables = cmp.Or(c.tables, c.lastTables)
	}
}

// add records the start of a PES packet that has a timestamp.
func (c *tsCuts) add(d *ts.Demuxer, chunk ts.Chunk, offset units.Bytes) {
	at := c.base + max(0, chunk.At).Duration()
	if chunk.Role == ts.Sound {
		c.addSound(ts.SniffSound(chunk.Data).SoundFormat, offset)
	}
	next := video.Segment{Seconds: at.Round(time.Microsecond).Seconds(), Offset: offset, PID: d.PID(chunk.Role)}
	isLead := chunk.Role == ts.Picture || d.Lacks(ts.Picture)
	// If a PAT comes just before the frame, the segment begins there.
	hasTables := offset-c.lastPAT < maxTableDistance && c.lastPAT >= c.lastLead
	if isLead {
		isKey := c.examine(d, chunk)
		if c.lastLead = offset; hasTables {
			next.Offset = c.lastPAT
		}
		if c.starts != nil {
			c.starts.add(at, next.Offset, isKey)
		}
		since := at - c.keyed
		isDue := isKey && (len(c.list) == 0 || since >= minSegment || c.jumped) || since >= maxSegment
		if next.Jump = c.jumped && len(c.list) > 0; isDue && c.push(next) {
			if c.keyed, c.jumped = at, false; !hasTables && c.bare == nil {
				c.bare = new(c.list[len(c.list)-1].Offset)
			}
			return
		}
	}
	if len(c.list) == 0 && d.PID(ts.Picture) == 0 && at > video.InHand && c.base == 0 {
		// The sound need not wait for a picture.
		c.push(video.Segment{PID: next.PID})
	}
	if n := len(c.list); n > 0 && next.Seconds-c.list[n-1].Seconds >= midAfter.Seconds() {
		c.push(video.Segment{Seconds: next.Seconds, Offset: offset, Mid: true})
	}
}

// examine reports whether a player can start at chunk, and notes any discontinuity.
func (c *tsCuts) examine(d *ts.Demuxer, chunk ts.Chunk) (isKey bool) {
	c.jumped = c.jumped || chunk.Jumped
	if chunk.Role == ts.Sound {
		return true
	}
	isKey, parameters := ts.SniffKeyframe(d.PictureCodec(), chunk.Data)
	if n := min(len(parameters), len(c.parameters)); !bytes.Equal(parameters[:n], c.parameters[:n]) {
		c.jumped = true
	}
	if parameters != nil {
		c.parameters = bytes.Clone(parameters)
	}
	return isKey || chunk.IsRandomAccess
}

// push appends a segment, unless it would not come after the last.
func (c *tsCuts) push(next video.Segment) bool {
	n := len(c.list)
	if n == 0 && next.Offset < maxTableDistance {
		next.Offset = 0
	}
	follows := n == 0 || next.Offset > c.list[n-1].Offset && next.Seconds > c.list[n-1].Seconds
	if follows = follows && next.Seconds < maxDuration.Seconds(); follows {
		c.list = append(c.list, next)
	}
	return follows
}

// addSound notes the format with which a PES packet seems to begin. One that begins within a frame may look like
// anything, so a change counts once two in a row show it.
func (c *tsCuts) addSound(format ts.SoundFormat, offset units.Bytes) {
	if format.Codec == "" {
		return
	}
	n := len(c.sounds)
	if n == 0 || format == c.lastSound && format != c.sounds[n-1].SoundFormat && n < maxSoundChanges {
		c.sounds = append(c.sounds, video.SoundChange{Offset: offset, SoundFormat: format})
	}
	c.lastSound = format
}

// forget drops the segments before the one from which a player reaches the play time at.
func (c *tsCuts) forget(at time.Duration) {
	segments := c.segments()
	first := segments.At(at)
	if first == 0 {
		return
	}
	for n := 1; n <= first; n++ {
		if segments.BeginsRun(n) {
			c.forgottenRuns++
		}
	}
	c.list, c.forgotten = c.list[first:], c.forgotten+first
	for len(c.sounds) > 1 && c.sounds[1].Offset <= c.list[0].Offset {
		c.sounds = c.sounds[1:]
	}
	if c.tables.From < c.list[0].Offset {
		c.tables = c.lastTables
	}
}

// segments returns the segments so far. If none was found, the whole file is one segment.
func (c *tsCuts) segments() video.Segments {
	segments := video.Segments{List: slices.Clip(c.list), Sounds: slices.Clip(c.sounds)}
	segments.Forgotten, segments.ForgottenRuns = c.forgotten, c.forgottenRuns
	if c.bare != nil {
		segments.TablesFrom, segments.TablesTo, segments.TablesFor = c.tables.From, c.tables.To, *c.bare
	}
	if len(segments.List) == 0 {
		segments.List = []video.Segment{{}}
	}
	return segments
}
