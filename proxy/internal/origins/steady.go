package origins

import (
	"context"
	"maps"
	"slices"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
)

const (
	// steadyAfter is how long an origin must answer every check, before a site goes back to it.
	steadyAfter = 15 * time.Second
	// An origin that comes before the one in use is checked every quickCheck. The others are checked every slowCheck,
	// which keeps a connection open, and shows a broken standby before it is needed.
	quickCheck = time.Second
	slowCheck  = 10 * time.Second
	// offerLasts is how long the list of videos is believed, of an origin that the site waits to go back to.
	offerLasts = time.Minute
	// stillPlayed is how long a video counts as playing after a request for it. A patch can outlast its lease.
	stillPlayed = 5 * time.Second
)

func (o *Origins) keepChecking(ctx context.Context, s *origin) {
	var checked time.Time
	for wait.For(ctx, quickCheck) {
		o.mu.Lock()
		place := slices.Index(o.all, s) - slices.Index(o.all, o.inUse)
		isDue := place < 0 || place == 0 && s.problem != nil || place > 0 && time.Since(checked) >= slowCheck
		o.mu.Unlock()
		if !isDue {
			continue
		}
		checked = time.Now()
		if o.check(ctx, s) && place < 0 {
			o.askOffer(ctx, s)
		}
	}
}

// check reports whether an origin answers, and notes that.
func (o *Origins) check(ctx context.Context, s *origin) bool {
	err := s.daemon.Check(ctx)
	if err != nil && ctx.Err() != nil {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case err == nil && s.steadySince.IsZero():
		s.steadySince = time.Now()
	case err != nil:
		s.steadySince, s.offer = time.Time{}, nil
	}
	if err != nil && s.problem == nil && s != o.inUse && s != o.all[0] {
		o.config.Log.Warn("a standby origin is of no use for now", "cause", err)
	}
	s.problem = err
	return err == nil
}

// askOffer finds out what an origin has, once it is steady.
func (o *Origins) askOffer(ctx context.Context, s *origin) {
	o.mu.Lock()
	isSteady := !s.steadySince.IsZero() && time.Since(s.steadySince) >= steadyAfter
	isKnown := s.offer != nil && time.Since(s.offered) < offerLasts
	o.mu.Unlock()
	if !isSteady || isKnown {
		return
	}
	videos, err := s.daemon.Videos(ctx)
	if err != nil {
		return // the next check asks again
	}
	offer := video.NewCatalog(videos)
	o.mu.Lock()
	defer o.mu.Unlock()
	s.offer, s.offered = offer, time.Now()
}

// firstSteady returns an origin to go back to, or nil. No viewer may lose a video by that.
func (o *Origins) firstSteady() *origin {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.all[:slices.Index(o.all, o.inUse)] {
		if s.offer != nil && !o.needsMoreThan(s.offer) {
			return s
		}
	}
	return nil
}

// needsMoreThan reports whether the standby in use has something that the site needs, and another origin lacks. The
// caller holds mu.
func (o *Origins) needsMoreThan(offer *video.Catalog) bool {
	library := o.inUse.library
	if library == nil {
		return false
	}
	// Every site stays for an event, whether or not it has viewers yet.
	if slices.ContainsFunc(library.Events(), func(event video.Manifest) bool { return !event.Absent }) {
		return true
	}
	maps.DeleteFunc(o.asked, func(_ video.Version, at time.Time) bool { return time.Since(at) > stillPlayed })
	playing := slices.AppendSeq(o.config.Watched(), maps.Keys(o.asked))
	isOnlyHere := func(v video.Version) bool {
		_, isHere := library.Version(v)
		return isHere && !has(offer, v)
	}
	return slices.ContainsFunc(playing, isOnlyHere)
}
