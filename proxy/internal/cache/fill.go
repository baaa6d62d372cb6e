package cache

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"patchcast/internal/schedule/keep"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/proxy/internal/budget"
	"patchcast/proxy/internal/diskcache"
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

// Demand is what the filler needs to know of the site's viewers.
type Demand interface {
	Recent(video.Version) keep.RecentCount
}

// Filler fetches the parts of the planned prefixes that viewers do not bring. It grows the videos round-robin, since
// the start of each video saves the most traffic. While viewers use the link, the site's budget slows the filler's
// fetches.
type Filler struct {
	cache    *Cache
	rate     units.Rate
	demand   Demand
	viewers  func() int
	plan     atomic.Pointer[fillPlan]
	changed  chan struct{}
	filled   atomic.Int64
	streamed streamedPins

	// Only the goroutine of Run uses the fields below.
	failing     map[video.Version]failure
	lastViewer  time.Time     // when the site last had a viewer, or else started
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
	pins     []wire.PlannedPin
	isLazy   bool // see wire.Plan.Lazy
}

// NewFiller returns a filler that fetches from the origin no faster than rate. viewers returns the site's viewers.
func NewFiller(cache *Cache, rate units.Rate, demand Demand, viewers func() int) *Filler {
	return &Filler{
		cache:      cache,
		rate:       rate,
		demand:     demand,
		viewers:    viewers,
		lastViewer: time.Now(),
		changed:    make(chan struct{}, 1),
		streamed:   streamedPins{versions: make(map[video.Version]bool)},
		failing:    make(map[video.Version]failure),
	}
}

// Follow replaces the plan with prefixes, which refer to the cache's current catalog. Until the first call, the filler
// changes no prefix.
func (f *Filler) Follow(prefixes wire.Prefixes, pins []wire.PlannedPin, isLazy bool) {
	f.plan.Store(&fillPlan{catalog: f.cache.Catalog(), prefixes: prefixes, pins: pins, isLazy: isLazy})
	wait.Notify(f.changed)
}

// Plan returns the planned prefixes.
func (f *Filler) Plan() wire.Prefixes {
	if plan := f.plan.Load(); plan != nil {
		return plan.prefixes
	}
	return nil
}

// Goal returns how much of its planned prefix a video will have without any further viewer.
func (f *Filler) Goal(m video.Manifest) units.Bytes {
	plan := f.plan.Load()
	if plan == nil {
		return 0
	} else if plan.isDue(m.Version) {
		return plan.prefixes[m.Version]
	}
	return max(f.target(plan, m, true), min(f.cache.Prefix(m.Version), plan.prefixes[m.Version]))
}

// target returns how much of the start of a video is to be fetched now.
func (f *Filler) target(plan *fillPlan, m video.Manifest, isQuiet bool) units.Bytes {
	target := plan.prefixes[m.Version]
	switch isPinned := slices.ContainsFunc(plan.pins, func(p wire.PlannedPin) bool { return p.Version == m.Version }); {
	case isPinned && (!plan.isDue(m.Version) || !f.streamed.has(m.Version)):
		return 0
	case !isPinned && target > 0 && plan.isLazy:
		opening := keep.Opening(f.demand.Recent(m.Version), len(plan.catalog.All()), isQuiet, time.Now())
		target = min(target, m.Rate.In(opening))
	}
	return m.RoundDown(target)
}

func (f *Filler) isQuiet() bool {
	if f.viewers() > 0 {
		f.lastViewer = time.Now()
	}
	return time.Since(f.lastViewer) >= keep.QuietTime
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
			f.adopt(f.plan.Load())
		case <-time.After(fillRetry):
			f.cache.disk.RetryDisk()
		}
		for grew := true; grew; {
			f.cache.disk.Sweep()
			grew = f.growEach(ctx, f.plan.Load())
		}
	}
}

// adopt protects a new plan's prefixes from eviction, and brings the disk up to date with the plan's catalog.
func (f *Filler) adopt(plan *fillPlan) {
	if len(plan.catalog.All()) == 0 {
		return // keep everything: an empty catalog most likely means that a disk at the origin is not mounted
	}
	folder := f.cache.disk
	folder.SetPlan(plan.prefixes)
	for _, stored := range folder.Videos() {
		switch m, isListed := plan.catalog.Version(stored.Version); {
		case !isListed:
			folder.Drop(stored, span.Of(0, stored.Size))
		case !m.Absent:
			if err := folder.UpdateManifest(m); err != nil {
				f.cache.log.Warn("cannot note a video's new name in the cache", "error", err)
			}
		}
	}
}

// growEach takes one step for each video whose prefix is shorter than its target, and reports whether any prefix grew.
func (f *Filler) growEach(ctx context.Context, plan *fillPlan) (grew bool) {
	if plan == nil {
		return false
	}
	isQuiet := f.isQuiet()
	for _, m := range plan.catalog.Stored() {
		if ctx.Err() != nil || len(f.changed) > 0 {
			return false
		}
		lacking := f.toStore(plan, m, isQuiet)
		if lacking.Empty() || time.Now().Before(f.failing[m.Version].until) || f.cache.Catalog().HasWithdrawn(m) {
			continue
		}
		before := f.Filled()
		err := f.step(ctx, m, lacking)
		if err == nil {
			grew, isQuiet = true, f.isQuiet()
			delete(f.failing, m.Version)
		} else if !errors.Is(err, errNoRoom) && ctx.Err() == nil {
			f.backOff(m, err, f.Filled() > before)
		}
	}
	return grew
}

// toStore returns the first hole in a video's planned prefix, as far as that is to be filled now.
func (f *Filler) toStore(plan *fillPlan, m video.Manifest, isQuiet bool) byterange.Range {
	hole := f.cache.disk.FirstHole(m.Version, span.Of(0, m.RoundDown(plan.prefixes[m.Version])))
	switch {
	case hole.Empty():
		return hole
	case f.cache.Peek(m, m.BlockAt(hole.From)) != nil: // no viewer will bring what the site has in memory
		return m.BlockBytes(m.BlockAt(hole.From))
	case f.cache.disk.IsComing(m.Version, hole.From):
		return byterange.Range{}
	default:
		return span.Of(hole.From, max(hole.From, min(hole.To, f.target(plan, m, isQuiet))))
	}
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

var errNoRoom = errors.New("the plan does not fit the cache")

// step stores the first part of lacking, and then sleeps as needed to stay within the fill rate.
func (f *Filler) step(ctx context.Context, m video.Manifest, lacking byterange.Range) error {
	part := f.nextPart(m, lacking)
	if part.Empty() {
		return errNoRoom
	}
	began, before := time.Now(), f.Filled()
	err := f.grow(ctx, m, part)
	wait.For(ctx, f.rate.Time(f.Filled()-before)-time.Since(began))
	return err
}

// nextPart returns the leading part of lacking to fetch in one step: whole blocks that lie within one page of hashes,
// and that fit in the cache.
func (f *Filler) nextPart(m video.Manifest, lacking byterange.Range) byterange.Range {
	size := max(1, min(f.stepSize, f.rate.In(fillStep), maxStep))
	pageEnd := diskcache.PageStart(m, m.BlockAt(lacking.From).Page()+1)
	end := min(lacking.To, pageEnd, m.RoundUp(lacking.From+size))
	return f.cache.disk.Affordable(m, span.Of(lacking.From, end))
}

// adjustStepSize sets the size of the next step from the throughput of the last one.
func (f *Filler) adjustStepSize(size units.Bytes, took time.Duration) {
	took = max(took, time.Millisecond)
	if f.fastestStep == 0 || took < f.fastestStep {
		f.fastestStep = took
	}
	f.stepSize = units.Bytes(float64(size) * float64(f.fastestStep+stepTime) / float64(took))
}

// grow stores part, or only its first block if that is in memory.
func (f *Filler) grow(ctx context.Context, m video.Manifest, part byterange.Range) (err error) {
	first := m.BlockAt(part.From)
	page, stored := f.cache.disk.Hashes(m, first.Page())
	if !stored {
		page, err = f.cache.origin.Hashes(ctx, m, first.Page())
		if err != nil {
			return err
		}
	}
	data := f.cache.Peek(m, first)
	if data == nil || !page.Match(first, data) {
		if data, err = f.fetch(ctx, m, part); err != nil {
			return err
		}
	}
	for b := first; len(data) > 0 && err == nil; b++ {
		size := m.BlockBytes(b).Len()
		err = f.cache.disk.Put(diskcache.Block{Video: m, Index: b, Data: data[:size], Page: page, IsFill: true})
		data = data[size:]
	}
	if errors.Is(err, diskcache.ErrMismatch) {
		f.cache.recheckStoredHashes(ctx, m, first.Page())
	}
	return err
}

func (f *Filler) fetch(ctx context.Context, m video.Manifest, part byterange.Range) ([]byte, error) {
	data := bytes.NewBuffer(make([]byte, 0, part.Len()+bytes.MinRead))
	began := time.Now()
	if err := f.cache.link.Fetch(ctx, budget.Fill, data, m, part); err != nil {
		return nil, err
	}
	f.adjustStepSize(part.Len(), time.Since(began))
	f.filled.Add(int64(part.Len()))
	return data.Bytes(), nil
}
