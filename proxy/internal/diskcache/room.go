package diskcache

import (
	"slices"
	"time"

	"patchcast/internal/schedule/keep"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Beyond the planned prefix, a run ends at a chunk's boundary, so that the middle of a video can be evicted apart from
// the rest. A chunk has about four seconds of a stored video. An event's blocks are smaller.
const chunkBlocks, liveChunkBlocks = 16, 128

// sameUse is the time within which two reads of a run count as one use. A viewer reads a chunk in many requests.
const sameUse = 10 * time.Second

// chunkStart returns the start of the chunk that has the given offset.
func chunkStart(m video.Manifest, at units.Bytes) units.Bytes {
	size := chunkBlocks * m.BlockSize
	if m.Live {
		size = liveChunkBlocks * m.BlockSize
	}
	return at - at%size
}

// SetPlan replaces the prefixes that may not be evicted.
func (f *Folder) SetPlan(plan wire.Prefixes) {
	f.mu.Lock()
	defer f.mu.Unlock()
	before := f.plan
	f.plan = plan
	for version, s := range f.videos {
		if before[version] != plan[version] {
			for _, r := range s.runs {
				f.rerank(r)
			}
		}
	}
}

// SetKeepsAll says whether to keep every block that passes. Otherwise the folder keeps only the plan's prefixes, and
// the blocks of videos that have a [Hold].
func (f *Folder) SetKeepsAll(keepsAll bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.keepsAll = keepsAll
}

// KeepsAll returns what was last given to SetKeepsAll, or else true.
func (f *Folder) KeepsAll() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.keepsAll
}

// Affordable returns the leading blocks of a part of a planned prefix for which the folder may have room.
func (f *Folder) Affordable(m video.Manifest, part byterange.Range) byterange.Range {
	f.mu.Lock()
	defer f.mu.Unlock()
	for !part.Empty() && f.evictable.IsEmpty() && f.place(m, part).isFull {
		part.To = m.RoundDown(part.To - 1)
	}
	return part
}

// The caller of rerank must hold mu.
func (f *Folder) rerank(r *run) {
	f.evictable.SetEvictable(&r.rank, !r.Empty() && r.To > f.plan[r.of.video.Version])
}

// Wants reports whether a block that passes through the site should be offered to Put.
func (f *Folder) Wants(m video.Manifest, b video.Block) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	block := m.BlockBytes(b)
	hasRoom := f.fullSince.IsZero() && MinSize+block.Len() < f.size
	return f.runAt(m.Version, block.From) == nil &&
		(block.To <= f.plan[m.Version] || hasRoom && (f.keepsAll || len(f.holds[m.Version]) > 0))
}

// Touch records that a viewer has used the bytes at an offset, and returns the run that has them, if any.
func (f *Folder) Touch(v video.Version, at units.Bytes) byterange.Range {
	f.mu.Lock()
	defer f.mu.Unlock()
	r := f.runAt(v, at)
	if r == nil {
		return byterange.Range{}
	}
	now := time.Now()
	if now.Sub(r.lastUse) > sameUse {
		f.evictable.Use(&r.rank)
		r.lastUse = now
	}
	return r.Range
}

// victim returns the bytes to evict for the sake of a block. The result is empty if the block is worth less than what
// the folder has. The caller must hold mu.
func (f *Folder) victim(m video.Manifest, block byterange.Range) (video.Manifest, byterange.Range) {
	tail := func(r *run) byterange.Range {
		m := r.of.video
		return span.Of(max(r.From, chunkStart(m, r.To-1), m.RoundDown(f.plan[m.Version])), r.To)
	}
	neededIn := f.neededIn(m, block)
	if block.To <= f.plan[m.Version] {
		neededIn = -1
	}
	e := f.evictable.Victim(neededIn, func(r *run) time.Duration { return f.neededIn(r.of.video, tail(r)) })
	if e == nil {
		return m, byterange.Range{}
	}
	return e.Value.of.video, tail(e.Value)
}

// neededIn returns how soon a viewer will come to the given bytes. The caller must hold mu.
func (f *Folder) neededIn(m video.Manifest, part byterange.Range) time.Duration {
	soonest, now := keep.Never, time.Now()
	for _, h := range f.holds[m.Version] {
		if at := h.position(now); at < part.To {
			soonest = min(soonest, m.Rate.Time(max(0, part.From-at)))
		}
	}
	return soonest
}

// IsComing reports whether viewers are likely to bring the bytes at an offset, so that the fill need not fetch them.
// That is so if they are bringing blocks of the video now, or if one who has stayed for a while is heading there.
func (f *Folder) IsComing(v video.Version, at units.Bytes) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	if s := f.videos[v]; s != nil && now.Sub(s.passed) < keep.QuietTime {
		return true
	}
	return slices.ContainsFunc(f.holds[v], func(h *Hold) bool {
		return now.Sub(h.began) > keep.QuietTime && h.position(now) <= at
	})
}

// Sweep drops what is kept only for the sake of a [Hold], once that has been released.
func (f *Folder) Sweep() {
	var unwanted []video.Manifest
	f.mu.Lock()
	plan := f.plan
	for version, s := range f.videos {
		isPassing := s.video.Live || plan != nil && !f.keepsAll
		if isPassing && len(f.holds[version]) == 0 && s.runs[len(s.runs)-1].To > plan[version] {
			unwanted = append(unwanted, s.video)
		}
	}
	f.mu.Unlock()
	for _, m := range unwanted {
		f.Drop(m, span.Of(plan[m.Version], m.Size))
	}
}

// Forget drops the runs of a channel that lie before an offset.
func (f *Folder) Forget(m video.Manifest, before units.Bytes) {
	if part := span.Of(0, chunkStart(m, before)); f.FirstHole(m.Version, part) != part {
		f.Drop(m, part)
	}
}

// Hold tells the folder where one viewer of a video is. The blocks ahead of a viewer are the last to be evicted.
type Hold struct {
	folder *Folder
	video  video.Manifest
	began  time.Time

	// folder.mu guards the fields below.
	offset    units.Bytes
	playsFrom time.Time // when the viewer was at offset; zero if the owner reports each step
}

// Hold returns a new hold on a video, which the caller releases. At first it needs nothing.
func (f *Folder) Hold(m video.Manifest) *Hold {
	h := &Hold{folder: f, video: m, began: time.Now(), offset: m.Size}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.holds[m.Version] = append(f.holds[m.Version], h)
	return h
}

// Needs sets the first byte that the viewer has yet to get.
func (h *Hold) Needs(offset units.Bytes) { h.Plays(offset, time.Time{}) }

// Plays is Needs for a viewer who was at the offset at the given time, and goes on at the play rate.
func (h *Hold) Plays(offset units.Bytes, at time.Time) {
	h.folder.mu.Lock()
	defer h.folder.mu.Unlock()
	h.offset, h.playsFrom = offset, at
}

func (h *Hold) position(now time.Time) units.Bytes {
	if h.playsFrom.IsZero() {
		return h.offset
	}
	return h.offset + h.video.Rate.In(now.Sub(h.playsFrom))
}

// Release ends the hold.
func (h *Hold) Release() {
	f, v := h.folder, h.video.Version
	f.mu.Lock()
	defer f.mu.Unlock()
	f.holds[v] = slices.DeleteFunc(f.holds[v], func(other *Hold) bool { return other == h })
	if len(f.holds[v]) == 0 {
		delete(f.holds, v)
	}
}
