package video

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"

	"patchcast/internal/video/units"
)

// A live event is modelled as a video of LiveSize bytes with a random version, whose blocks become available one by
// one. All the offset arithmetic of a stored video therefore applies to it. When the event ends, its last block is
// padded with zeros, and an [Edge] gives the true length.
const (
	LiveSize = 25_000_000 * LiveBlockSize
	// LiveBlockSize is small to keep latency low: a byte can be played only when its block is complete.
	LiveBlockSize = 8 * PacketSize
)

// Known returns the number of bytes that exist so far: Recorded for a live event, and Size for a stored video.
func (m Manifest) Known() units.Bytes {
	if m.Live {
		return m.Recorded
	}
	return m.Size
}

// IsAwaited reports whether m is a live event that has not begun.
func (m Manifest) IsAwaited() bool { return m.Live && m.Recorded == 0 }

// IsUnderWay reports whether m is a live event that has begun, and has not yet become a stored video.
func (m Manifest) IsUnderWay() bool { return m.Live && m.Recorded > 0 && !m.Absent }

// plainManifest is Manifest without its JSON methods, which would otherwise call themselves.
type plainManifest Manifest

// MarshalJSON encodes the manifest. For a live event, the size field holds Recorded instead of LiveSize.
func (m Manifest) MarshalJSON() ([]byte, error) {
	m.Size = m.Known()
	return json.Marshal(plainManifest(m))
}

// UnmarshalJSON decodes the manifest. For a live event, it moves the size field to Recorded, and sets Size to LiveSize.
func (m *Manifest) UnmarshalJSON(text []byte) error {
	err := json.Unmarshal(text, (*plainManifest)(m))
	if m.Live {
		m.Recorded, m.Size = max(0, min(m.Size, LiveSize)), LiveSize
	}
	return err
}

// Growth is an update on the progress of a live event.
type Growth struct {
	From   Block  `json:"from_block"`
	Hashes []byte `json:"hashes,omitempty"` // the hashes of the blocks that start at From
	// Join is the offset of a keyframe shortly before the newest block, where a new viewer can start.
	Join units.Bytes `json:"join_offset"`
	// Kept is the offset before which a channel has forgotten its bytes.
	Kept units.Bytes `json:"kept_offset,omitempty"`
	// End is the length of the event once it has ended, and zero until then.
	End units.Bytes `json:"end_bytes,omitempty"`
}

// To returns the first block after those whose hashes g holds.
func (g Growth) To() Block { return g.From + Block(len(g.Hashes)/HashSize) }

// edgePages is how many complete pages of hashes an Edge keeps. Older pages are fetched as for a stored video.
const edgePages = 2

// Edge tracks the live edge of an event: its progress, and its most recent block hashes. It is safe for concurrent use.
type Edge struct {
	// mu guards the fields below.
	mu      sync.Mutex
	newest  Growth // always begins at a page boundary
	started bool
	err     error
	changed chan struct{} // closed and replaced at each change
}

// NewEdge returns an Edge that has received no updates.
func NewEdge() *Edge { return &Edge{changed: make(chan struct{})} }

// Add merges the update g into the edge. g must either continue the edge's hashes without a gap, or begin at a page
// boundary.
func (e *Edge) Add(g Growth) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	merged := e.newest
	contiguous := e.started && g.From <= merged.To()
	switch {
	case g.From < 0 || len(g.Hashes)%HashSize != 0 || units.Bytes(g.To()) > LiveSize/LiveBlockSize,
		!contiguous && g.From%PageBlocks != 0,
		min(g.Join, g.Kept, g.End) < 0 || max(g.Join, g.Kept, g.End) > LiveSize:
		return errors.New("the news of an event is impossible")
	case !contiguous:
		merged = Growth{From: g.From, Hashes: slices.Clone(g.Hashes)}
	case g.To() > merged.To():
		merged.Hashes = append(merged.Hashes, g.Hashes[(merged.To()-g.From)*HashSize:]...)
	}
	if first := Block(merged.To().Page()-edgePages) * PageBlocks; first > merged.From {
		merged = Growth{From: first, Hashes: slices.Clone(merged.Hashes[(first-merged.From)*HashSize:])}
	}
	merged.Join, merged.Kept, merged.End = g.Join, g.Kept, g.End
	e.newest, e.started = merged, true
	e.signal()
	return nil
}

// Fail records that no more updates will arrive, with err as the cause, and wakes all waiters.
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

// Now returns the edge's current state, and a channel that is closed at its next change.
func (e *Edge) Now() (Growth, <-chan struct{}) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.newest, e.changed
}

// Await waits until the event has at least the given number of blocks, or has ended, and returns the edge's state. It
// returns an error if ctx ends or Fail is called first.
func (e *Edge) Await(ctx context.Context, blocks Block) (Growth, error) {
	for {
		e.mu.Lock()
		g, started, changed, err := e.newest, e.started, e.changed, e.err
		e.mu.Unlock()
		if started && (g.To() >= blocks || g.End > 0) {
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

// Since returns g without the hashes of the blocks before b.
func (g Growth) Since(b Block) Growth {
	b = max(g.From, min(b, g.To()))
	g.From, g.Hashes = b, g.Hashes[(b-g.From)*HashSize:]
	return g
}

// Page returns the hashes of page p that g holds, which may be only part of the page. g must begin at a page boundary.
// Page reports false if p is before the start of g.
func (g Growth) Page(p Page) (Hashes, bool) {
	hashes := g.Since(Block(p) * PageBlocks).Hashes
	return hashes[:min(len(hashes), PageBlocks*HashSize)], p >= g.From.Page()
}
