package origin

import (
	"fmt"
	"net/http"
	"sync"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/send"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// rehearsals runs one rehearsal at a time. The sites hear of it in the answers to their reports, and say in a later
// report what they have received.
type rehearsals struct {
	sender *send.Sender

	mu      sync.Mutex // guards the fields below
	running *send.Rehearsal
	invited map[string]*invitation // by site
}

type invitation struct {
	leave func()
	heard *wire.Heard
}

// takePart handles the part of a site's report that concerns the running rehearsal, and returns any news for the site.
func (rs *rehearsals) takePart(r *http.Request, report wire.Report) *wire.Rehearsal {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.running == nil {
		return nil
	}
	known := rs.invited[report.Proxy]
	if known != nil && known.heard == nil && report.Heard != nil && report.Heard.SSRC == rs.running.SSRC() {
		known.heard = report.Heard
		known.leave() // it may have given way, on a network that floods multicast
	}
	if known != nil || time.Now().After(rs.running.Starts()) {
		return nil
	}
	path, err := rs.sender.PathTo(r)
	if err != nil {
		problem := fmt.Sprint("the origin cannot multicast to it: ", err)
		rs.invited[report.Proxy] = &invitation{leave: func() {}, heard: &wire.Heard{Problem: problem}}
		return nil
	}
	news, leave := rs.running.Invite(path)
	rs.invited[report.Proxy] = &invitation{leave: sync.OnceFunc(leave)}
	return &news
}

func (rs *rehearsals) begin(request wire.RehearsalRequest) (starts time.Time, err error) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.running != nil {
		return starts, wire.Errorf(http.StatusConflict, "another rehearsal is running: try again in ten seconds")
	}
	if rs.running, err = rs.sender.Rehearse(request); err != nil {
		return starts, err
	}
	rs.invited = make(map[string]*invitation)
	return rs.running.Starts(), nil
}

func (rs *rehearsals) isAwaitingAnswers() bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, site := range rs.invited {
		if site.heard == nil {
			return true
		}
	}
	return false
}

func (rs *rehearsals) end() map[string]*invitation {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, site := range rs.invited {
		site.leave()
	}
	rs.running.Stop()
	rs.running = nil
	return rs.invited
}

// rehearse runs a rehearsal, and returns a verdict on each site that has reported within the last day.
func (o *origin) rehearse(r *http.Request, request wire.RehearsalRequest) (result wire.Rehearsed, err error) {
	if request.Rate < wire.MinRehearsalRate || request.Rate > wire.MaxRehearsalRate {
		return result, wire.Errorf(http.StatusBadRequest,
			"the rate must be from %v to %v", wire.MinRehearsalRate, wire.MaxRehearsalRate)
	}
	starts, err := o.rehearsals.begin(request)
	if err != nil {
		return result, err
	}
	ends := starts.Add(wire.RehearsalSmallLasts + wire.RehearsalFullLasts)
	wait.For(r.Context(), time.Until(ends))
	for o.rehearsals.isAwaitingAnswers() && time.Since(ends) < silentAfter && r.Context().Err() == nil {
		wait.For(r.Context(), wire.ReportInterval/4)
	}
	invited := o.rehearsals.end()
	result.Sites = []wire.Verdict{}
	for _, s := range o.sites.known() {
		verdict := wire.Verdict{Name: s.name}
		verdict.OK, verdict.Reason = judge(s, invited[s.name], request)
		result.Sites = append(result.Sites, verdict)
	}
	return result, r.Context().Err()
}

// soundShare is the share of the packets that must arrive. Repairs make up for the rest.
const soundShare = 0.95

func judge(s site, invited *invitation, request wire.RehearsalRequest) (isWell bool, reason string) {
	switch {
	case invited != nil && invited.heard != nil:
	case !s.isUp():
		silence := time.Since(s.reported).Round(time.Second)
		return false, fmt.Sprint("it is down: its proxy has not reported for ", silence)
	case s.entrance == nil:
		return false, "it was not tested, since its proxy is of an older release: upgrade that"
	default:
		return false, "it was not tested, since its proxy was out of touch for a part of the time: try again"
	}
	heard := invited.heard
	small, full := float64(heard.Small)/wire.RehearsalSmall, float64(heard.Full)/float64(request.FullPackets())
	switch {
	case heard.Problem != "":
		return false, heard.Problem
	case full >= soundShare:
		return true, fmt.Sprintf("%.1f%% of the packets arrived", 100*min(1, full))
	case small == 0 && full == 0:
		return false, "no multicast reaches it, so it would take its own copy by unicast: run patchcast doctor there"
	case full == 0:
		return false, "only small packets reach it, so the MTU on the way is too low: run patchcast doctor there"
	case 1-small > (1-full)/2: // there are too few small packets for a finer comparison
		return false, fmt.Sprintf("its link loses %.0f%% of the packets, whatever the rate", 100*(1-full))
	}
	carried := units.Rate(full * float64(request.Rate))
	return false, fmt.Sprintf("its link is too thin: it carried %v of the %v", carried, request.Rate)
}
