package origin

import (
	"patchcast/internal/daemon/monitor"
	"patchcast/internal/wire"
)

func (o *origin) sent() wire.Sent {
	return wire.Sent{Multicast: o.sender.Sent(), Parity: o.sender.SentParity(), Unicast: o.server.Status().Sent.Unicast}
}

func (o *origin) status() wire.OriginStatus {
	s := wire.OriginStatus{Status: o.server.Status(), Plan: o.planner.Number()}
	s.Proxies, s.Away = o.sites.status()
	s.Scheme = o.config.Scheme
	s.Videos = len(o.sources.Catalog().Videos())
	s.Streams = o.sender.Streams()
	s.Sent = o.sent()
	s.Unreached = o.server.Unreached()
	s.Library = o.sources.library.Problems()
	s.OrderStatus = o.orderStatus(o.orders.all())
	s.Events = []wire.Event{}
	if o.sources.recorder != nil {
		s.Events = o.sources.recorder.Status()
	}
	s.WANBytes = s.Sent.Total()
	s.Plain, s.LANBytes, s.Cost = o.meter.read()
	s.Leases, s.Viewers = len(o.server.Leased()), 0
	for _, site := range s.Proxies {
		s.Viewers, s.People = s.Viewers+site.Viewers, s.People.Plus(site.People)
	}
	s.Watched, s.Recent = o.audience.Now(), o.audience.Recent()
	s.Watched = s.Watched[:min(len(s.Watched), wire.MaxWatched)]
	return s
}

func (o *origin) videos() (rows []monitor.Video) {
	overview := o.planner.Overview()
	for _, m := range o.sources.Catalog().Videos() {
		row := monitor.VideoOf(m)
		known := overview[m.Version]
		row.PerMinute = known.PerMinute
		row.Planned = known.Planned / float64(m.Size)
		row.Held = known.Held / float64(m.Size)
		row.Threshold = wire.SecondsOf(o.cycles.lastThreshold(m.Version))
		rows = append(rows, row)
	}
	return rows
}
