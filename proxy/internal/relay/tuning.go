package relay

import (
	"slices"
	"time"

	"patchcast/internal/schedule/merge"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
)

// tuning is which of the origin's bands a relay on demand hears. It fetches what it needs of the others.
type tuning struct {
	of      merge.Bands // nil while there is no stream
	heard   []merge.Band
	limited bool
}

// unlimitedBand is the streams that a band may carry for a while, when no limited member hears it.
const unlimitedBand = 3

// crowdedFor is how long a band counts as crowded, after the origin has had no turn in it for a block.
const crowdedFor = 30 * time.Second

// bandChooser chooses a relay's tuning.
type bandChooser struct {
	room         Room
	crowded      map[merge.Band]time.Time // until when
	hearsOpening bool
}

// tune chooses the bands that the site's viewers hear, as far as they lie past the prefix.
//
// On a link that is short of room it has the origin keep each band to one stream. A band that is needed now then brings
// little but what the site has claimed, unless it is crowded with other sites' blocks. Any other takes a stream of the
// room, and the first few are taken.
func (c *bandChooser) tune(of merge.Bands, lan send.Outlook, prefix video.Block, now time.Time) tuning {
	t := tuning{of: of}
	defer func() { c.hearsOpening = slices.Contains(t.heard, merge.Opening) }()
	if of == nil {
		return t
	}
	if of.Len() == 1 { // the stream is all on one group, as a released origin's is
		t.heard = of.All()
		return t
	}
	wanted := slices.DeleteFunc(of.All(), func(band merge.Band) bool {
		uncached := of.Blocks(band).Clip(span.Of(prefix, of[of.Len()]))
		return !slices.ContainsFunc(lan.Heard, func(heard merge.Blocks) bool { return !heard.Clip(uncached).Empty() })
	})
	var spare int
	if spare, t.limited = c.room(unlimitedBand * len(wanted)); !t.limited {
		t.heard = wanted
		return t
	}

	borrowed := 0
	for _, band := range wanted {
		isNeeded := slices.ContainsFunc(lan.Upcoming, func(u send.Upcoming) bool { return of.Of(u.Block) == band })
		switch {
		case band == merge.Opening && (!isNeeded || !c.hearsOpening):
			// It has no turns, so it is only heard to its end, by a relay that has come to rely on it.
		case isNeeded && now.After(c.crowded[band]):
			t.heard = append(t.heard, band)
		case borrowed < spare:
			borrowed++
			t.heard = append(t.heard, band)
		}
	}
	c.room(borrowed) // and the rest is for other videos
	return t
}

// noteFetched takes the blocks that the origin will not multicast, of those that were asked for. One that was asked for
// at the last moment may have found no turn though its band is empty.
func (c *bandChooser) noteFetched(t tuning, asked []send.Upcoming, fetched []video.Block, now time.Time) {
	for _, u := range asked {
		if u.Due.Sub(now) > merge.Horizon/2 && slices.Contains(fetched, u.Block) {
			c.crowded[t.of.Of(u.Block)] = now.Add(crowdedFor)
		}
	}
}

func (t tuning) hears(b video.Block) bool { return t.of != nil && slices.Contains(t.heard, t.of.Of(b)) }

func (t tuning) equal(o tuning) bool { return t.limited == o.limited && slices.Equal(t.heard, o.heard) }
