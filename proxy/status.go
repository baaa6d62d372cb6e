package proxy

import (
	"patchcast/internal/daemon/monitor"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

func (p *proxy) commonStatus() wire.Status {
	s := p.server.Status()
	s.Scheme = p.origin.Scheme()
	s.Videos = len(p.cache.Catalog().Videos())
	s.Streams = p.sender.Streams()
	s.Sent.Multicast = p.sender.Sent()
	s.Sent.Parity = p.sender.SentParity()
	s.People = p.audience.Now()
	s.Plain = s.Sent.Unicast + s.Receivers.Multicast
	return s
}

// activity returns the part of the status that is reported to the origin.
func (p *proxy) activity() wire.Activity {
	s := p.commonStatus()
	return wire.Activity{
		Viewers:   s.Viewers,
		People:    s.People,
		Sent:      s.Sent,
		Plain:     s.Plain,
		Receivers: s.Receivers,
		WAN:       new(p.origin.budget.Status()),
		Heard:     units.Bytes(p.origin.multicast.Received()),
	}
}

func (p *proxy) status() wire.ProxyStatus {
	usage := p.cache.Usage()
	s := wire.ProxyStatus{
		Status:        p.commonStatus(),
		Name:          p.config.Name,
		OriginUp:      p.origin.IsUp(),
		OriginProblem: p.origin.problem(),
		Origins:       p.origin.origins.Status(),
		CacheSize:     units.Bytes(p.config.CacheBytes),
		CacheUsed:     usage.Disk,
		SpoolUsed:     usage.Spool,
		MemoryUsed:    usage.Memory,
		PrefixBytes:   make(map[string]units.Bytes),
		PlanBytes:     make(map[string]units.Bytes),
		HeldBytes:     make(map[string]units.Bytes),
		WAN:           p.origin.budget.Status(),
		TurnedAway:    p.origin.budget.RecentlyTurnedAway(),
		Received: wire.Received{
			Multicast: units.Bytes(p.origin.multicast.Received()),
			Unicast:   usage.Fetched,
			Fill:      p.filler.Filled(),
			Dropped:   p.origin.multicast.Dropped(),
		},
	}
	s.Unreached = p.server.Unreached()
	s.WANBytes, s.LANBytes = s.Received.Multicast+s.Received.Unicast+s.Received.Fill, s.Sent.Total()
	plan := p.filler.Plan()
	for _, m := range p.cache.Catalog().All() {
		held := p.cache.Prefix(m.Version)
		if m.Absent && held == 0 {
			continue
		}
		if plan != nil {
			held = min(held, plan[m.Version])
		}
		s.PrefixBytes[m.ID] = held
		s.PlanBytes[m.ID] = p.filler.Goal(m)
		s.HeldBytes[m.ID] = p.cache.OnDisk(m.Version)
		if m.Absent { // the origin lacks the video, so its prefix cannot grow
			s.PlanBytes[m.ID] = min(held, plan[m.Version])
		}
	}
	return s
}

// videos returns the rows of the status page's table of videos.
func (p *proxy) videos() (rows []monitor.Video) {
	plan := p.filler.Plan()
	for _, m := range p.cache.Catalog().Videos() {
		row := monitor.VideoOf(m)
		row.PerMinute = p.demand.perMinute(m.Version)
		row.Threshold = wire.SecondsOf(p.admission.LastThreshold(m.Version))
		row.Planned = float64(plan[m.Version]) / float64(m.Size)
		row.Held = float64(p.cache.OnDisk(m.Version)) / float64(m.Size)
		rows = append(rows, row)
	}
	return rows
}
