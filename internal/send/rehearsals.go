package send

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
)

// Rehearsals runs one rehearsal at a time, for an origin's sites or for a proxy's desks. A receiver is invited in the
// answer to a request that it makes anyway, and says in a later one what it has heard. The zero value is ready to use.
type Rehearsals struct {
	mu      sync.Mutex // guards the fields below
	running *rehearsal
	invited map[string]*invitation // by the receiver's name
}

type invitation struct {
	leave func()
	heard *wire.Heard
}

// Begin schedules a rehearsal. Unless it fails, the caller must call End.
func (rs *Rehearsals) Begin(s *Sender, request wire.RehearsalRequest, starts time.Time) (err error) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.running != nil {
		return wire.Errorf(http.StatusConflict, "another rehearsal is running: try again in ten seconds")
	}
	rs.running, err = s.rehearse(request, starts)
	rs.invited = make(map[string]*invitation)
	return err
}

// TakePart notes what the receiver that has made r has heard, if anything. It returns an invitation if a rehearsal is
// about to start and the receiver has had none.
func (rs *Rehearsals) TakePart(r *http.Request, name string, heard *wire.Heard) *wire.Rehearsal {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.running == nil {
		return nil
	}
	known := rs.invited[name]
	if known != nil && known.heard == nil && heard != nil && heard.SSRC == rs.running.stream.SSRC() {
		known.heard = heard
		known.leave() // it may have given way, on a network that floods multicast
	}
	if known != nil || time.Now().After(rs.running.starts) {
		return nil
	}
	path, err := rs.running.sender.PathTo(r)
	if err != nil {
		problem := fmt.Sprint("no multicast can be sent to it: ", err)
		rs.invited[name] = &invitation{leave: func() {}, heard: &wire.Heard{Problem: problem}}
		return nil
	}
	news, leave := rs.running.invite(path)
	rs.invited[name] = &invitation{leave: sync.OnceFunc(leave)}
	return &news
}

// End waits until every invited receiver has answered or ctx ends. It then stops the rehearsal, and returns the answers
// by name.
func (rs *Rehearsals) End(ctx context.Context) map[string]wire.Heard {
	for rs.isAwaitingAnswers() && ctx.Err() == nil {
		wait.For(ctx, 100*time.Millisecond)
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	answers := make(map[string]wire.Heard)
	for name, receiver := range rs.invited {
		if receiver.leave(); receiver.heard != nil {
			answers[name] = *receiver.heard
		}
	}
	rs.running.stream.Stop()
	rs.running = nil
	return answers
}

func (rs *Rehearsals) isAwaitingAnswers() bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, receiver := range rs.invited {
		if receiver.heard == nil {
			return true
		}
	}
	return false
}
