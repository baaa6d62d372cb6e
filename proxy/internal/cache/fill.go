package cache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/prefix"
)

const (
	// fillStep limits one request, or step, to this much time's worth of the fill rate. If the step finishes sooner,
	// the filler leaves the link idle for the rest of that time.
	fillStep = 100 * time.Millisecond
	// maxStep bounds the memory that one request takes.
	maxStep units.Bytes = 8 << 20
	// stepTime is how long a step should take beyond a round trip. It keeps the round-robin fair on a slow link.
	stepTime = 300 * time.Millisecond
	// fillRetry is the minimum backoff after a failure, and the polling interval while the cache matches the plan.
	fillRetry = time.Second
	// maxFillRetry is the maximum backoff after failures that waste fetched data.
	maxFillRetry = 10 * time.Minute
)

// Filler makes the prefixes on disk match the plan. It shrinks prefixes before it grows any, so the cache never exceeds
// its size. It grows the videos round-robin, since the start of each video saves the most traffic. While viewers use
// the link, the site's budget slows the filler's fetches.
type Filler struct {
	cache   *Cache
	rate    units.Rate
	plan    atomic.Pointer[fillPlan]
	changed chan struct{}
	filled  atomic.Int64

	// Only the goroutine of Run uses the fields below.
	failing     map[video.Version]failure
	stepSize    units.Bytes   // the size that the link is expected to deliver within stepTime; zero at first
	fastestStep time.Duration // the duration of the fastest step, which approximates a round trip
}

// failure is the backoff state of a video whose last step failed.
type failure struct {
	backoff wait.Backoff
	until   time.Time
}

type fillPlan struct {
	catalog  *video.Catalog
	prefixes wire.Prefixes
}

// NewFiller returns a filler that fetches from the origin no faster than rate.
func NewFiller(cache *Cache, rate units.Rate) *Filler {
	return &Filler{
		cache:   cache,
		rate:    rate,
		changed: make(chan struct{}, 1),
		failing: make(map[video.Version]failure),
	}
}

// Follow replaces the plan with prefixes, which refer to the cache's current catalog. Until the first call, the filler
// changes no prefix.
func (f *Filler) Follow(prefixes wire.Prefixes) {
	f.plan.Store(&fillPlan{catalog: f.cache.Catalog(), prefixes: prefixes})
	select {
	case f.changed <- struct{}{}:
	default:
	}
}

// Plan returns the prefixes that the filler is working towards.
func (f *Filler) Plan() wire.Prefixes {
	if plan := f.plan.Load(); plan != nil {
		return plan.prefixes
	}
	return nil
}

// Filled returns the total bytes that the filler has fetched.
func (f *Filler) Filled() units.Bytes { return units.Bytes(f.filled.Load()) }

// Run fills until ctx ends.
func (f *Filler) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-f.changed:
			f.shrink(f.plan.Load())
		case <-time.After(fillRetry):
			f.cache.prefixes.RetryDisk()
		}
		for grew := true; grew; {
			grew = f.growEach(ctx, f.plan.Load())
		}
	}
}

func (f *Filler) shrink(plan *fillPlan) {
	if len(plan.catalog.All()) == 0 {
		return // keep the prefixes: an empty catalog most likely means that a disk at the origin is not mounted
	}
	prefixes := f.cache.prefixes
	for _, stored := range prefixes.Videos() {
		if planned := plan.prefixes[stored.Version]; planned < prefixes.Held(stored.Version) {
			prefixes.Shrink(stored.Version, planned)
		}
		if m, ok := plan.catalog.Version(stored.Version); ok && !m.Absent {
			if err := prefixes.UpdateManifest(m); err != nil {
				f.cache.log.Warn("cannot note a video's new name in the cache", "error", err)
			}
		}
	}
}

// growEach takes one step for each video whose prefix is shorter than planned, and reports whether any prefix grew.
func (f *Filler) growEach(ctx context.Context, plan *fillPlan) (grew bool) {
	if plan == nil {
		return false
	}
	for _, m := range plan.catalog.Stored() {
		if ctx.Err() != nil || len(f.changed) > 0 {
			return false
		}
		lacking := span.Of(f.cache.Held(m.Version), m.RoundDown(plan.prefixes[m.Version]))
		if lacking.Empty() || time.Now().Before(f.failing[m.Version].until) {
			continue
		}
		before := f.Filled()
		err := f.step(ctx, m, lacking)
		if err == nil {
			grew = true
			delete(f.failing, m.Version)
		} else if !errors.Is(err, prefix.ErrFull) && ctx.Err() == nil {
			f.backOff(m, err, f.Filled() > before)
		}
	}
	return grew
}

// backOff delays the next step for m after a failure. The delay doubles each time that a step has wasted fetched data.
func (f *Filler) backOff(m video.Manifest, err error, wasted bool) {
	last, logged := f.failing[m.Version]
	if !logged {
		f.cache.log.Warn("cannot fill the cache; trying again", "video", m.ID, "error", err)
	}
	if !logged || !wasted {
		last.backoff = wait.Backoff{Min: fillRetry, Max: maxFillRetry}
	}
	last.until = time.Now().Add(last.backoff.Next())
	f.failing[m.Version] = last
}

// step appends the first part of lacking to the prefix of m, and then sleeps as needed to stay within the fill rate.
func (f *Filler) step(ctx context.Context, m video.Manifest, lacking byterange.Range) error {
	part := f.nextPart(m, lacking)
	if part.Empty() {
		return prefix.ErrFull
	}
	next := time.Now().Add(f.rate.Time(part.Len()))
	err := f.grow(ctx, m, part)
	wait.For(ctx, time.Until(next))
	return err
}

// nextPart returns the leading part of lacking to fetch in one step: whole blocks that lie within one page of hashes,
// and that fit in the cache.
func (f *Filler) nextPart(m video.Manifest, lacking byterange.Range) byterange.Range {
	size := max(1, min(f.stepSize, f.rate.In(fillStep), maxStep))
	pageEnd := prefix.PageStart(m, m.BlockAt(lacking.From).Page()+1)
	end := min(lacking.To, pageEnd, m.RoundUp(lacking.From+size))
	return span.Of(lacking.From, f.cache.prefixes.Affordable(m, end))
}

// adjustStepSize sets the size of the next step from the throughput of the last one.
func (f *Filler) adjustStepSize(size units.Bytes, took time.Duration) {
	took = max(took, time.Millisecond)
	if f.fastestStep == 0 || took < f.fastestStep {
		f.fastestStep = took
	}
	f.stepSize = units.Bytes(float64(size) * float64(f.fastestStep+stepTime) / float64(took))
}

// grow fetches part, verifies it, and appends it to the prefix.
func (f *Filler) grow(ctx context.Context, m video.Manifest, part byterange.Range) error {
	first := m.BlockAt(part.From)
	page, stored := f.cache.prefixes.Hashes(m, first.Page())
	if !stored {
		var err error
		page, err = f.cache.origin.Hashes(ctx, m, first.Page())
		if err != nil {
			return err
		}
	}
	data := bytes.NewBuffer(make([]byte, 0, part.Len()+bytes.MinRead))
	began := time.Now()
	if err := f.cache.link.Fetch(ctx, budget.Fill, data, m, part); err != nil {
		return err
	}
	f.adjustStepSize(part.Len(), time.Since(began))
	f.filled.Add(int64(part.Len()))

	for b := first; b <= m.BlockAt(part.To-1); b++ {
		block := m.BlockBytes(b)
		if !page.Match(b, data.Bytes()[block.From-part.From:block.To-part.From]) {
			f.cache.recheckStoredHashes(ctx, m, b.Page())
			return fmt.Errorf("block %d from the origin does not match its hash", b)
		}
	}
	return f.cache.prefixes.Grow(m, part.From, page, data.Bytes())
}
