package live

import (
	"net/http"
	"slices"
	"time"

	"patchcast/internal/wire"
)

// One of an event's publishers is on air. The others stand by, and the first of them to send a frame takes over once
// the one on air has left, or has sent no frame for takeoverAfter. Nobody hands back, since each change is a cut.

var (
	errEnded    = wire.Errorf(http.StatusConflict, "the event has ended without this publisher, which was silent")
	errReplaced = wire.Errorf(http.StatusConflict, "the event has gone on without this publisher, which was silent")
)

// isAirFree reports whether another publisher may go on air. The caller must hold mu.
func (e *Event) isAirFree() bool { return e.onAir == nil || time.Since(e.lastActive) >= takeoverAfter }

// refusal returns why a source may not publish the event. The caller must hold mu.
func (e *Event) refusal(src Source) error {
	switch {
	case e.ended:
		return errEnded
	case !src.Holds && !e.isAirFree():
		return wire.Errorf(http.StatusConflict,
			"%q has a publisher already: stop that one, choose another id, or add ?hold to the URL to stand by", e.id)
	case len(e.publishers) >= MaxPublishers && !e.isAirFree():
		return wire.Errorf(http.StatusConflict, "%q has %d publishers already, which is the most", e.id, MaxPublishers)
	}
	return nil
}

func (e *Event) check(src Source) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.refusal(src)
}

func (e *Event) attach(by *publisher) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.refusal(by.Source); err != nil {
		return err
	}
	e.publishers = append(e.publishers, by)
	if e.isAirFree() {
		e.putOnAir(by)
	} else {
		by.log.Info("a publisher stands by")
	}
	return nil
}

// claimAir reports whether a publisher is on air, after putting it there if it is its turn. The caller must hold mu.
func (e *Event) claimAir(by *publisher, hasAdvanced bool) (isOnAir bool, err error) {
	if !slices.Contains(e.publishers, by) {
		return false, errReplaced
	}
	if e.onAir != by && hasAdvanced && e.isAirFree() && !e.ended {
		by.log.Warn("a standby has taken over an event")
		by.piece.StandBy() // it may have been on air before, and silent ever since
		e.putOnAir(by)
	}
	return e.onAir == by, nil
}

// The caller of putOnAir must hold mu.
func (e *Event) putOnAir(by *publisher) {
	if silent := e.onAir; silent != nil && (!silent.Holds || len(e.publishers) > MaxPublishers) {
		e.drop(silent)
		silent.Disconnect()
	}
	e.onAir, e.problem = by, ""
	e.noteActivity()
}

// The caller of drop must hold mu.
func (e *Event) drop(p *publisher) {
	e.publishers = slices.DeleteFunc(e.publishers, func(other *publisher) bool { return other == p })
	if e.onAir == p {
		e.onAir = nil
	}
}

// The caller of noteActivity must hold mu.
func (e *Event) noteActivity() {
	now := time.Now()
	if now.Sub(e.lastActive) >= takeoverAfter {
		e.activeSince = now
	}
	e.lastActive = now
}

// hasOutrun reports whether e, which may be nil, has gone on for a while in which the other event has been silent.
func (e *Event) hasOutrun(other *Event) bool {
	if e == nil {
		return false
	}
	other.mu.Lock()
	silentSince := other.lastActive
	other.mu.Unlock()
	e.mu.Lock()
	defer e.mu.Unlock()
	return min(e.lastActive.Sub(silentSince), e.lastActive.Sub(e.activeSince)) > takeoverAfter
}
