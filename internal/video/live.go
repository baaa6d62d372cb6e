package video

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"

	"patchcast/internal/video/units"
)

// A live event is a video of LiveSize whose blocks come into being one by one, under a version that is drawn at random.
// So all the arithmetic of a stored video holds for it. When it ends, its last block is filled with zeros, and an
// [Edge] says where the true end is.
const (
	LiveSize = 25_000_000 * LiveBlockSize
	// LiveBlockSize is small, since a byte can be played only when its block is whole.
	LiveBlockSize = 8 * PacketSize
)

// Known returns how much of a video there is so far.
func (m Manifest) Known() units.Bytes {
	if m.Live {
		return m.Recorded
	}
	return m.Size
}

// IsAwaited reports whether a video is an event that has yet to begin.
func (m Manifest) IsAwaited() bool { return m.Live && m.Recorded == 0 }

// IsUnderWay reports whether a video is an event that has begun, and has yet to become a stored video.
func (m Manifest) IsUnderWay() bool { return m.Live && m.Recorded > 0 && !m.Absent }

// plainManifest has no methods.
type plainManifest Manifest

// MarshalJSON gives an event the size that it has so far.
func (m Manifest) MarshalJSON() ([]byte, error) {
	m.Size = m.Known()
	return json.Marshal(plainManifest(m))
}

// UnmarshalJSON undoes MarshalJSON.
func (m *Manifest) UnmarshalJSON(text []byte) error {
	err := json.Unmarshal(text, (*plainManifest)(m))
	if m.Live {
		m.Recorded, m.Size = max(0, min(m.Size, LiveSize)), LiveSize
	}
	return err
}

// Growth is the news of an event.
type Growth struct {
	From   Block  `json:"from_block"`
	Hashes []byte `json:"hashes,omitempty"` // of the blocks from there on
	// Join is the offset of a key frame a little before the newest block.
	Join units.Bytes `json:"join_offset"`
	// End is the length of an event that has ended, and else zero.
	End units.Bytes `json:"end_bytes,omitempty"`
}

// To returns one past the last block.
func (g Growth) To() Block { return g.From + Block(len(g.Hashes)/HashSize) }

// edgePages is how many whole pages an edge keeps. Older ones are fetched as those of any video are.
const edgePages = 2

// Edge is how far an event has come, with the newest of its hashes. Its methods may be called from any goroutine.
type Edge struct {
	mu      sync.Mutex // guards what follows
	newest  Growth     // which begins at a page
	heard   bool
	err     error
	changed chan struct{} // closed and replaced at each change
}

// NewEdge returns one that has heard nothing.
func NewEdge() *Edge { return &Edge{changed: make(chan struct{})} }

// Add takes news that follows on from what the edge has, or else begins at a page.
func (e *Edge) Add(g Growth) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	has := e.newest
	followsOn := e.heard && g.From <= has.To()
	switch {
	case g.From < 0 || len(g.Hashes)%HashSize != 0 || units.Bytes(g.To()) > LiveSize/LiveBlockSize,
		!followsOn && g.From%PageBlocks != 0,
		g.Join < 0 || g.End < 0 || max(g.Join, g.End) > LiveSize:
		return errors.New("the news of an event is impossible")
	case !followsOn:
		has = Growth{From: g.From, Hashes: slices.Clone(g.Hashes)}
	case g.To() > has.To():
		has.Hashes = append(has.Hashes, g.Hashes[(has.To()-g.From)*HashSize:]...)
	}
	if first := Block(has.To().Page()-edgePages) * PageBlocks; first > has.From {
		has = Growth{From: first, Hashes: slices.Clone(has.Hashes[(first-has.From)*HashSize:])}
	}
	has.Join, has.End = g.Join, g.End
	e.newest, e.heard = has, true
	e.signal()
	return nil
}

// Fail says that no more news will come, and why.
func (e *Edge) Fail(err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.err = err
	e.signal()
}

func (e *Edge) signal() {
	close(e.changed)
	e.changed = make(chan struct{})
}

// Now returns all that the edge has, and the channel of its next change.
func (e *Edge) Now() (Growth, <-chan struct{}) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.newest, e.changed
}

// Await returns all that the edge has, once that is so many blocks or the event has ended.
func (e *Edge) Await(ctx context.Context, blocks Block) (Growth, error) {
	for {
		e.mu.Lock()
		g, heard, changed, err := e.newest, e.heard, e.changed, e.err
		e.mu.Unlock()
		if heard && (g.To() >= blocks || g.End > 0) {
			return g, nil
		} else if err != nil {
			return g, err
		}
		select {
		case <-ctx.Done():
			return g, context.Cause(ctx)
		case <-changed:
		}
	}
}

// Since returns the part of some news from a block on, or all of it if it begins later.
func (g Growth) Since(b Block) Growth {
	b = max(g.From, min(b, g.To()))
	g.From, g.Hashes = b, g.Hashes[(b-g.From)*HashSize:]
	return g
}

// Page returns as much of a page as some news has, which must begin at a page. It reports false for an older one.
func (g Growth) Page(p Page) (Hashes, bool) {
	hashes := g.Since(Block(p) * PageBlocks).Hashes
	return hashes[:min(len(hashes), PageBlocks*HashSize)], p >= g.From.Page()
}
