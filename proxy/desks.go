package proxy

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"patchcast/internal/daemon"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/send"
	"patchcast/internal/wire"
)

// desks knows the hosts on which client web runs. A page tries to reach loopback only there, since a browser may ask
// its user before it allows that.
type desks struct {
	byAddress  *lru.Cache[string, knownDesk]
	rehearsals send.Rehearsals
	held       chan struct{} // has an element for each announcement whose answer is held back
	wake       chan struct{} // a send wakes one of those
}

type knownDesk struct {
	wire.Desk
	heard time.Time
}

const (
	maxDesks, maxDeskSize = 100_000, 1 << 10
	// maxHeld limits the desks that take part in a rehearsal, since each keeps a connection busy.
	maxHeld     = 500
	maxFailures = 10
)

func newDesks() *desks {
	byAddress, _ := lru.New[string, knownDesk](maxDesks) // fails only for a size below 1
	return &desks{byAddress: byAddress, held: make(chan struct{}, maxHeld), wake: make(chan struct{})}
}

// announce handles a desk's announcement. It is a long poll, so that the desk hears of a rehearsal at once.
func (ds *desks) announce(r *http.Request, a wire.DeskAnnouncement) (answer wire.DeskAnswer, err error) {
	if a.Port == 0 || a.Secret == "" {
		return answer, wire.Errorf(http.StatusBadRequest, "a desk needs a port and a secret")
	}
	address := daemon.Caller(r)
	ds.byAddress.Add(address, knownDesk{a.Desk, time.Now()})
	if !a.Waits {
		return answer, nil
	}
	if answer.Rehearsal = ds.rehearsals.TakePart(r, address, a.Heard); answer.Rehearsal != nil {
		return answer, nil
	}
	select {
	case ds.held <- struct{}{}:
		defer func() { <-ds.held }()
	default:
		return answer, nil
	}
	select {
	case <-ds.wake:
		answer.Rehearsal = ds.rehearsals.TakePart(r, address, nil)
	case <-time.After(wire.DeskInterval):
	case <-r.Context().Done():
	}
	return answer, nil
}

// of returns the desk on the host that has made r.
func (ds *desks) of(r *http.Request) (wire.Desk, bool) {
	d, ok := ds.byAddress.Peek(daemon.Caller(r))
	return d.Desk, ok && time.Since(d.heard) < 3*wire.DeskInterval
}

// rehearse starts a rehearsal like r for the desks. The caller must call end, which waits for their answers until its
// context ends, and returns nil if no desk was tested.
func (ds *desks) rehearse(sender *send.Sender, r wire.Rehearsal) (end func(context.Context) *wire.DeskVerdicts) {
	// Begin fails only while the last rehearsal is still ending, or when the groups have run out.
	if len(ds.held) == 0 || ds.rehearsals.Begin(sender, r.RehearsalRequest, r.Starts()) != nil {
		return func(context.Context) *wire.DeskVerdicts { return nil }
	}
	for range len(ds.held) {
		wait.Notify(ds.wake)
	}
	return func(ctx context.Context) *wire.DeskVerdicts {
		answers := ds.rehearsals.End(ctx)
		maps.DeleteFunc(answers, func(_ string, heard wire.Heard) bool { return heard.Problem == wire.GaveWay })
		if len(answers) == 0 {
			return nil
		}
		all := &wire.DeskVerdicts{Tested: len(answers)}
		for _, address := range slices.Sorted(maps.Keys(answers)) {
			heard := answers[address]
			heard.Desks = nil // only a proxy has any
			if verdict := heard.Verdict(address, r.RehearsalRequest); !verdict.OK {
				all.Failed++
				all.Failures = append(all.Failures, verdict)
			}
		}
		all.Failures = all.Failures[:min(all.Failed, maxFailures)]
		return all
	}
}
