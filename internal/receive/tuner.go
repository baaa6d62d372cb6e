package receive

import (
	"errors"
	"slices"
	"sync"

	"patchcast/internal/schedule/merge"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// tuner holds the groups of one stream that are joined. Its methods may be called from any goroutine.
type tuner struct {
	multicast    *multicast.Receiver
	stream       *wire.Stream
	edges        merge.Bands
	path         multicast.Path
	noPath       error // why there is none
	data, parity multicast.Handler

	mu     sync.Mutex // guards what follows; taken before the receiver's
	leaves map[merge.Band]func()
	closed bool
}

func (t *tuner) channel(band merge.Band) multicast.Channel {
	return wire.Channel{Group: t.stream.InBands()[band].Group, Source: t.stream.Source}.By(t.path)
}

// tune joins some bands, and leaves all others. It tells of each just before it joins, or after it has left.
func (t *tuner) tune(bands []merge.Band, joining func(), left func(merge.Blocks)) error {
	if t.noPath != nil {
		return t.noPath
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for band, leave := range t.leaves {
		if !slices.Contains(bands, band) {
			leave()
			delete(t.leaves, band)
			left(t.edges.Blocks(band))
		}
	}
	var errs []error
	for _, band := range bands {
		// A relay may have chosen its bands just before the stream was replaced by one with fewer.
		if t.closed || t.leaves[band] != nil || band >= t.edges.Len() {
			continue
		}
		joining()
		described := t.stream.InBands()[band]
		leave, err := t.multicast.ListenWithParity(t.channel(band), described.SSRC, described.Key, t.data, t.parity)
		if err != nil {
			errs = append(errs, err)
			continue
		}
		t.leaves[band] = leave
	}
	return errors.Join(errs...)
}

func (t *tuner) isJoined() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.leaves) > 0
}

// rejoin is for a stream that is silent.
func (t *tuner) rejoin() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for band := range t.leaves {
		t.multicast.Rejoin(t.channel(band))
	}
}

func (t *tuner) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	for _, leave := range t.leaves {
		leave()
	}
	clear(t.leaves)
}
