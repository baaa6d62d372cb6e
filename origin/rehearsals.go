package origin

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
)

// rehearse runs a rehearsal, and returns a verdict on each site that has reported within the last day.
func (o *origin) rehearse(r *http.Request, request wire.RehearsalRequest) (result wire.Rehearsed, err error) {
	if request.Rate < wire.MinRehearsalRate || request.Rate > wire.MaxRehearsalRate {
		return result, wire.Errorf(http.StatusBadRequest,
			"the rate must be from %v to %v", wire.MinRehearsalRate, wire.MaxRehearsalRate)
	}
	if err := o.rehearsals.Begin(o.sender, request, time.Now().Add(wire.RehearsalLead)); err != nil {
		return result, err
	}
	wait.For(r.Context(), wire.RehearsalLead+wire.RehearsalSmallLasts+wire.RehearsalFullLasts)
	ctx, cancel := context.WithTimeout(r.Context(), silentAfter)
	defer cancel()
	answers := o.rehearsals.End(ctx)

	result.Sites = []wire.Verdict{}
	for _, s := range o.sites.known() {
		verdict := wire.Verdict{Name: s.name, Reason: s.whyUntested()}
		if heard, ok := answers[s.name]; ok {
			verdict = heard.Verdict(s.name, request)
		}
		result.Sites = append(result.Sites, verdict)
	}
	return result, r.Context().Err()
}

func (s site) whyUntested() string {
	switch {
	case !s.isUp():
		return fmt.Sprint("it is down: its proxy has not reported for ", time.Since(s.reported).Round(time.Second))
	case s.entrance == nil:
		return "it was not tested, since its proxy is of an older release: upgrade that"
	}
	return "it was not tested, since its proxy was out of touch for a part of the time: try again"
}
