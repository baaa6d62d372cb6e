package origin

import (
	"net/http"

	"patchcast/allocation"
	"patchcast/internal/daemon"
	"patchcast/internal/daemon/monitor"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// addRoutes registers all of the origin's routes and health probes.
func (o *origin) addRoutes() {
	o.server.HandleVideos(o.sources, nil)
	o.server.HandleLeases(o.sources, o.admit, nil)
	o.server.Handle("POST /v1/reports", daemon.Exchange(daemon.MaxReport, o.report))
	o.server.HandleFor(daemon.Anyone, "POST /v1/rehearsals",
		o.forPublisher(daemon.Exchange(daemon.MaxSmall, o.rehearse)))
	o.server.HandleFor(daemon.Anyone, "PUT /v1/live/{id...}", o.publish)
	o.server.HandleFor(daemon.Anyone, "POST /v1/live/{id...}", o.publish)
	o.server.HandleFor(daemon.Anyone, "POST /v1/commands", o.forPublisher(daemon.Exchange(daemon.MaxSmall, o.command)))
	o.server.Handle("POST /v1/orders", daemon.Exchange(daemon.MaxReport, o.exchangeOrders))
	o.server.HandleLinks("data")
	o.server.HandleFor(daemon.Link, "GET /watch/{id...}", o.followLink)
	o.server.HandleFor(daemon.Anyone, "GET /v1/audience", o.serveAudience)
	o.server.HandleFor(daemon.Anyone, "GET /report", o.serveReportPage)
	o.server.SetOrdersTag(o.ordersTag)
	o.sender.HandleProbes(o.server)
	monitor.Handle(o.server, monitor.Daemon[wire.OriginStatus]{
		Status: o.status, Videos: o.videos, Catalog: o.sources.Catalog, Files: o.sources.library.Skipped,
	})
	o.server.AddProbes(
		daemon.Probe{Part: "its catalog", Run: func() { o.sources.Catalog() }},
		daemon.Probe{Part: "its list of proxies", Run: func() { o.sites.status() }},
		daemon.Probe{Part: "its control loop", Run: func() { o.planner.Number() }},
		daemon.Probe{Part: "its table of streams", Run: func() {
			o.cycles.lastThreshold("")
			o.mergers.Running("")
			o.liveStreams.Running("")
		}},
		daemon.Probe{Part: "its pacer", Run: o.sender.Ping},
	)
}

func (o *origin) report(r *http.Request, report wire.Report) (wire.Directions, error) {
	directions, err := o.sites.report(r, report)
	if err == nil {
		directions.Rehearsal = o.rehearsals.TakePart(r, report.Proxy, report.Heard)
	}
	return directions, err
}

// admit handles a proxy's lease request, by choosing between a live stream, a cycle, an on-demand stream and no stream.
func (o *origin) admit(r *http.Request, m video.Manifest, request wire.LeaseRequest) (daemon.Grant, error) {
	switch {
	case request.Proxy == "":
		return daemon.Grant{}, wire.Errorf(http.StatusBadRequest,
			"this is an origin, which streams only to proxies: give the client the address of a proxy")
	case request.Live && o.config.Scheme == allocation.Unicast:
		return daemon.Grant{}, nil
	case request.Live:
		return o.admitOnDemand(o.liveStreams, r, m, request)
	case !request.OnDemand:
		return o.cycles.admit(r, m, request)
	case o.config.Scheme == allocation.Merge:
		return o.admitOnDemand(o.mergers, r, m, request)
	default:
		return daemon.Grant{}, nil
	}
}

// publish receives a live event from an encoder. Encoders seldom display an error response, so refusals are also
// logged.
func (o *origin) publish(w http.ResponseWriter, r *http.Request) error {
	// Enable full duplex so that an error response is sent at once, instead of after a request body that never ends.
	// net/http cannot then reuse the connection.
	_ = http.NewResponseController(w).EnableFullDuplex()
	w.Header().Set("Connection", "close")
	err := o.authorizeAndRecord(w, r)
	log := o.config.Log.With("event", r.PathValue("id"), "publisher", daemon.Caller(r))
	switch {
	case !wire.Final(err) || r.Context().Err() != nil: // the recorder logs a publisher that disconnects
	case r.Header.Get("Authorization") == "" && o.server.Secrets().PublishToken != "":
		o.logAnonymous.Do(func() { log.Info("asked a publisher for its token, as is usual before ffmpeg sends one") })
	default:
		o.warnRefusal.Do(func() { log.Warn("refused a publisher", "cause", err) })
	}
	return err
}

// authorizeAndRecord checks the publish token, and records the event. It accepts the token as a Basic auth password
// too. That is no CSRF risk, because no browser is given this token.
func (o *origin) authorizeAndRecord(w http.ResponseWriter, r *http.Request) error {
	switch token := o.server.Secrets().PublishToken; {
	case token == "" || o.sources.recorder == nil:
		return daemon.Challenge("nobody may publish here: give the origin --record and --publish-token-file")
	case daemon.HasToken(r, token, true):
		return o.sources.recorder.Publish(w, r, r.PathValue("id"))
	case r.Header.Get("Authorization") == "":
		return daemon.Challenge("send the token of --publish-token-file, as Authorization: Bearer or as a password")
	default:
		return daemon.Challenge("the token is wrong: send that of the origin's --publish-token-file")
	}
}

// air multicasts an event's new blocks, if any site is listening.
func (o *origin) air(v video.Version, blocks span.Span[video.Block], rate units.Rate) {
	if stream := o.liveStreams.Running(v); stream != nil {
		stream.Push(blocks, rate)
	}
}
