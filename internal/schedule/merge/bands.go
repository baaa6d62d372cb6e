package merge

import (
	"math"
	"slices"
	"sort"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
)

// Band is the number of a band, from zero.
type Band int

// Opening is the first band. A viewer needs it the moment that it arrives, so its blocks cannot wait for a turn.
const Opening Band = 0

// OpeningLasts is how long after the head the opening ends. Each later band is as long as all before it together.
// Shorter bands would be left before a switch had acted on the join.
const OpeningLasts = 4 * time.Second

// Bands cuts a video into bands. It has the first block of each, and then the end of the video.
type Bands []video.Block

// BandsOf returns a video's bands. An event has only one, since nobody can know its length.
func BandsOf(m video.Manifest) Bands {
	bands := Bands{0}
	for edge := OpeningLasts; !m.Live && edge < m.Length(); edge *= 2 {
		if b := m.BlockAt(m.RoundUp(m.Head + m.Rate.In(edge))); b > bands[len(bands)-1] && b < m.Blocks() {
			bands = append(bands, b)
		}
	}
	return append(bands, m.Blocks())
}

// Len returns how many bands there are.
func (bs Bands) Len() Band { return Band(len(bs) - 1) }

// Blocks returns those of a band.
func (bs Bands) Blocks(band Band) Blocks { return span.Of(bs[band], bs[band+1]) }

// Of returns the band of a block. What lies past the end counts as of the last.
func (bs Bands) Of(b video.Block) Band {
	return Band(sort.Search(len(bs)-2, func(i int) bool { return bs[i+1] > b }))
}

// All returns every band.
func (bs Bands) All() (all []Band) {
	for band := range bs.Len() {
		all = append(all, band)
	}
	return all
}

// IsValid reports whether each band begins after the one before, and together they are a video of so many blocks.
func (bs Bands) IsValid(blocks video.Block) bool {
	isRising := slices.IsSorted(bs) && len(slices.Compact(slices.Clone(bs))) == len(bs)
	return len(bs) >= 2 && bs[0] == 0 && bs[len(bs)-1] == blocks && isRising
}

const (
	// Widest is how many bands a viewer with no limit hears at a time: its own and the next four. Each band more would
	// save half as much as the one before, and this is within 5% of hearing all.
	Widest = 5
	// Narrowest is the fewest with which a viewer from the start can rely on the bands alone. With two it would hear a
	// busy band too briefly for one stream to bring all of it.
	Narrowest = 3

	// linger is how long a band is heard after its last block is due, for that to arrive and be repaired.
	linger = time.Second
	// LeaveTakes is how long a switch goes on forwarding a group that has been left, while it asks whether another
	// member remains (RFC 3376, section 8.10).
	LeaveTakes = 2 * time.Second
)

// Timetable says when a viewer hears each band.
type Timetable struct {
	Bands Bands
	// Width is how many it hears at a time.
	Width int
	// Limited says that its link has room for no more streams than that.
	Limited bool
	// First is the block that the viewing needs first, and Due gives when it needs each.
	First video.Block
	Due   func(video.Block) Time
}

// Heard returns the bands to hear at a time, and when that next changes.
func (t Timetable) Heard(now Time) (heard []Band, changes Time) {
	changes = math.MaxInt64
	for band := t.Bands.Of(t.Relied()); band < t.Bands.Len() && t.Relied() < t.Bands[band+1]; band++ {
		switch from, until := t.joins(band), t.leaves(band); {
		case now < from:
			return heard, min(changes, from)
		case now < until:
			heard = append(heard, band)
			changes = min(changes, until)
		}
	}
	return heard, changes
}

// Relied returns the first block that the bands are to bring. A limited viewer fetches the opening, which may carry
// any number of streams.
func (t Timetable) Relied() video.Block {
	if t.Limited {
		return max(t.First, t.Bands[Opening+1])
	}
	return t.First
}

func (t Timetable) joins(band Band) Time {
	own, width := t.Bands.Of(t.First), Band(t.Width)
	if t.Limited && own != Opening {
		// One who begins further on needs its band at once, and has to fetch the blocks that find no turn there.
		width--
	}
	before := band - width
	switch {
	case before < own:
		return math.MinInt64
	case t.Limited && before != Opening:
		return t.leaves(before) + LeaveTakes
	default:
		return t.leaves(before)
	}
}

func (t Timetable) leaves(band Band) Time { return t.Due(t.Bands[band+1]-1) + linger }
