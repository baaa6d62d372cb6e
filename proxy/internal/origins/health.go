package origins

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
)

const (
	// steadyAfter is how long an origin must pass every health check before the site fails back to it.
	steadyAfter = 15 * time.Second
	// An origin is checked every quickCheck if it has priority over the origin in use, or has a live event under way.
	// The others are checked every slowCheck, which keeps a connection open, and reveals a broken standby before it is
	// needed.
	quickCheck = time.Second
	slowCheck  = 10 * time.Second
	// startupTimeout is how long a starting proxy waits for the standbys to list their live events.
	startupTimeout = 500 * time.Millisecond
	// failbackCatalogTTL is how long origin.failbackCatalog is used before it is fetched again.
	failbackCatalogTTL = time.Minute
	// playingTTL is how long a video counts as playing after a request for it, since a patch can outlast its lease.
	playingTTL = 5 * time.Second
)

// errEmpty marks an origin with no videos. An unmounted disk is a likelier cause than a library emptied on purpose.
var errEmpty = errors.New("it has no videos, though another origin has")

// CheckStandbys checks every standby once, to learn its live events. A proxy calls it at startup, since viewers may be
// waiting to resume an event that is published to a standby.
func (o *Origins) CheckStandbys(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, startupTimeout)
	defer cancel()
	var checks sync.WaitGroup
	for _, s := range o.all[1:] {
		checks.Go(func() { o.check(ctx, s) })
	}
	checks.Wait()
}

func (o *Origins) checkLoop(ctx context.Context, s *origin) {
	for wait.For(ctx, quickCheck) {
		isDue, isEarlier := o.isDue(s)
		if !isDue {
			continue
		}
		if o.check(ctx, s) && isEarlier {
			o.fetchFailbackCatalog(ctx, s)
		}
		if o.isUp(s) {
			o.exchangeOrders(ctx, s)
		}
	}
}

func (o *Origins) isUp(s *origin) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !s.isDown()
}

// isDue reports whether origin s is due for a health check, and whether it has priority over the origin in use.
func (o *Origins) isDue(s *origin) (isDue, isEarlier bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case s == o.inUse: // the proxy's reports serve as its health checks
		return s.problem != nil, false
	case slices.Index(o.all, s) < slices.Index(o.all, o.inUse):
		return true, true
	}
	return s.hasEventUnderWay() || o.hasNews(s) && !s.isDown() || time.Since(s.checked) >= slowCheck, false
}

// check runs a health check on origin s, records its live events and its number of videos, and reports whether it is
// usable.
func (o *Origins) check(ctx context.Context, s *origin) bool {
	began := time.Now()
	answer, err := s.daemon.Check(ctx)
	if err != nil && ctx.Err() != nil {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	s.checked = began
	if err == nil {
		s.videos, s.ordersTag = answer.Videos, answer.Orders
		s.setEvents(answer.Events)
		if o.isEmpty(s) {
			err = errEmpty
		}
	}
	switch {
	case err == nil && s.steadySince.IsZero():
		s.steadySince = time.Now()
	case err != nil:
		s.steadySince, s.failbackCatalog = time.Time{}, nil
	}
	if err != nil && s.problem == nil && s != o.inUse && s != o.all[0] {
		o.config.Log.Warn("a standby origin is of no use for now", "standby", s.daemon.URL(), "cause", err)
	}
	s.problem = err
	return err == nil
}

// isEmpty reports whether origin s has no videos, while another origin that is up has some. The caller must hold mu.
func (o *Origins) isEmpty(s *origin) bool {
	hasVideos := func(other *origin) bool { return other.videos != nil && *other.videos > 0 && !other.isDown() }
	return s.videos != nil && *s.videos == 0 && slices.ContainsFunc(o.all, hasVideos)
}

// fetchFailbackCatalog fetches the catalog of origin s, if s has been healthy for steadyAfter and the last copy has
// expired.
func (o *Origins) fetchFailbackCatalog(ctx context.Context, s *origin) {
	o.mu.Lock()
	isSteady := !s.steadySince.IsZero() && time.Since(s.steadySince) >= steadyAfter
	isKnown := s.failbackCatalog != nil && time.Since(s.failbackCatalogAt) < failbackCatalogTTL
	o.mu.Unlock()
	if !isSteady || isKnown {
		return
	}
	videos, err := s.daemon.Videos(ctx)
	if err != nil {
		return // the next check retries
	}
	catalog := video.NewCatalog(videos)
	o.mu.Lock()
	defer o.mu.Unlock()
	s.failbackCatalog, s.failbackCatalogAt = catalog, time.Now()
}

// failbackTarget returns the first steady origin that has priority over the origin in use, or nil. It skips an origin
// that lacks a video which a viewer is playing from the standby.
func (o *Origins) failbackTarget() *origin {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.all[:slices.Index(o.all, o.inUse)] {
		if s.failbackCatalog != nil && !o.needsMoreThan(s.failbackCatalog) {
			return s
		}
	}
	return nil
}

// needsMoreThan reports whether the site is playing a video that the standby in use has and catalog lacks. The caller
// must hold mu.
func (o *Origins) needsMoreThan(catalog *video.Catalog) bool {
	library := o.inUse.library
	if library == nil {
		return false
	}
	maps.DeleteFunc(o.lastRequested, func(_ video.Version, at time.Time) bool { return time.Since(at) > playingTTL })
	playing := slices.AppendSeq(o.config.Watched(), maps.Keys(o.lastRequested))
	isOnlyHere := func(v video.Version) bool {
		_, isHere := library.Version(v)
		return isHere && !has(catalog, v)
	}
	return slices.ContainsFunc(playing, isOnlyHere)
}
