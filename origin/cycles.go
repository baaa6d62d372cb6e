package origin

import (
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"patchcast/allocation"
	"patchcast/internal/daemon"
	"patchcast/internal/schedule"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/origin/internal/library"
)

// cycles opens cycles, admits proxies to them, and multicasts their suffixes.
type cycles struct {
	scheme  allocation.Scheme
	sender  *send.Sender
	channel *send.Group // the one group for all suffixes; nil unless the scheme is baseline
	open    func(video.Manifest) library.Stream
	// threshold returns the threshold for a cycle that the named proxy opens now. cold means that the value is a guess,
	// because demand is unknown.
	threshold func(m video.Manifest, proxy string, prefix units.Bytes) (threshold time.Duration, cold bool)
	log       *slog.Logger

	mu         sync.Mutex            // guards the maps, and the prefixes of each cycle
	all        map[cycleKey][]*cycle // oldest first
	thresholds map[video.Version]time.Duration
}

// cycleKey identifies the requests that may share a cycle: all requests for a version or, under the unicast scheme,
// those from one proxy.
type cycleKey struct {
	version video.Version
	proxy   string
}

type cycle struct {
	schedule.Cycle
	key      cycleKey
	resumed  bool          // the cycle started mid-video, so it admits no request from the start
	cold     bool          // the threshold is a guess
	prefixes []units.Bytes // the prefix of each proxy in the cycle
	file     library.Stream
	suffix   *send.Stream // nil if nothing is multicast
}

func (cs *cycles) lastThreshold(v video.Version) time.Duration {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.thresholds[v]
}

// admit adds a proxy to a cycle of the video. A request from the start of the video opens a new cycle if the latest one
// is past its threshold.
func (cs *cycles) admit(r *http.Request, m video.Manifest, request wire.LeaseRequest) (daemon.Grant, error) {
	prefix := m.RoundDown(request.Prefix)
	key := cycleKey{version: m.Version}
	if cs.scheme == allocation.Unicast {
		key.proxy = request.Proxy
	}
	path, noPath := cs.sender.PathTo(r)

	cs.mu.Lock()
	defer cs.mu.Unlock()
	var c *cycle
	var err error
	if request.From == 0 {
		c, err = cs.findOrOpen(key, m, request, prefix)
	} else {
		c, err = cs.nearest(key, m, request, prefix)
	}
	if c == nil || err != nil {
		return daemon.Grant{}, err
	}
	c.prefixes = append(c.prefixes, prefix)
	c.trim()

	now := time.Now()
	grant := daemon.Grant{Lease: wire.InCycle(c.seenBy(prefix), now)}
	detach := func() {}
	needsSuffix := c.suffix != nil && prefix < m.Size
	if needsSuffix && noPath != nil {
		grant.Lease.Cause = send.NoPath(noPath).Lease.Cause
	} else if needsSuffix {
		listener := c.suffix.Listen(path, c.file)
		detach = listener.Leave
		grant.Lease.Stream = c.suffix.Describe(video.PacketsIn(prefix), path, now)
		grant.Repair, grant.IsUnsent = listener.Repair, listener.IsUnsent
	}
	grant.Leave = func() {
		detach()
		cs.leave(c, prefix)
	}
	return grant, nil
}

// findOrOpen returns a cycle for a request from the start of the video, and opens one if no cycle admits the request.
// The caller must hold mu. findOrOpen releases mu while it computes a threshold.
func (cs *cycles) findOrOpen(
	key cycleKey, m video.Manifest, request wire.LeaseRequest, prefix units.Bytes,
) (*cycle, error) {
	if c := cs.admitting(key, request, prefix); c != nil {
		return c, nil
	}
	cs.mu.Unlock()
	threshold, cold := cs.threshold(m, request.Proxy, prefix)
	cs.mu.Lock()
	if c := cs.admitting(key, request, prefix); c != nil {
		return c, nil
	}
	c := &cycle{key: key, cold: cold}
	c.Cycle = schedule.Cycle{
		Video:     m,
		Opened:    time.Now(),
		Threshold: threshold,
		Margins:   schedule.RealMargins(),
		Reserve:   request.ReserveFor(m),
	}.Ahead(request.Ahead.Duration())
	cs.thresholds[m.Version] = threshold
	return c, cs.start(c, prefix)
}

// admitting returns the latest cycle that suits a request from the start of the video, or nil if there is none or that
// cycle is past its threshold. The caller must hold mu.
func (cs *cycles) admitting(key cycleKey, request wire.LeaseRequest, prefix units.Bytes) *cycle {
	for _, c := range slices.Backward(cs.all[key]) {
		if c.resumed || !request.Takes(c.Cycle) {
			continue
		}
		if c.seenBy(prefix).Admits(time.Now()) {
			return c
		}
		break
	}
	return nil
}

// nearest returns the cycle whose stream best fits request.From. If none fits, it starts a cycle there for a proxy that
// is resuming a lost stream, and returns nil for any other request. The caller must hold mu.
func (cs *cycles) nearest(
	key cycleKey,
	m video.Manifest,
	request wire.LeaseRequest,
	prefix units.Bytes,
) (*cycle, error) {
	var streams []schedule.Stream
	var suitable []*cycle
	for _, c := range cs.all[key] {
		if request.Takes(c.Cycle) {
			suitable = append(suitable, c)
			streams = append(streams, c.Relaying())
		}
	}
	now := time.Now()
	if i := schedule.Fit(streams, request.From, request.Resume, now); i >= 0 {
		return suitable[i], nil
	} else if !request.Resume {
		return nil, nil
	}
	c := &cycle{key: key, resumed: true}
	c.Cycle = schedule.Resumed(m, request.From, now.Add(schedule.RealMargins().Lead), request.ReserveFor(m))
	return c, cs.start(c, prefix)
}

// seenBy returns the cycle's schedule for a proxy that holds the given prefix. A cold threshold is derived from the
// prefix of the proxy that opened the cycle, and can be far too long for a proxy with a smaller cache, so seenBy caps
// it.
func (c *cycle) seenBy(prefix units.Bytes) schedule.Cycle {
	own := c.Cycle
	if c.cold {
		own.Threshold = min(own.Threshold, schedule.ColdThreshold(c.Video, prefix))
	}
	return own
}

// trim makes the suffix stream skip the packets that every proxy in the cycle has cached. That matters when the proxy
// with the shortest prefix leaves.
func (c *cycle) trim() {
	if c.suffix != nil {
		c.suffix.WantedFrom(video.PacketsIn(slices.Min(c.prefixes)))
	}
}

// start registers the new cycle c, and starts multicasting the suffix that follows prefix. The caller must hold mu.
func (cs *cycles) start(c *cycle, prefix units.Bytes) error {
	m := c.Video
	cs.log.Debug("a cycle opens", "video", m.ID, "prefix", m.Rate.Time(prefix), "threshold", c.Threshold)
	suffix := c.Margins.Joining(c.Suffix(prefix), time.Now())
	if cs.scheme != allocation.Unicast && !suffix.Packets.Empty() {
		if err := cs.multicast(c, suffix); err != nil {
			return err
		}
	}
	cs.all[c.key] = append(cs.all[c.key], c)
	return nil
}

// multicast starts the stream of a cycle's suffix.
func (cs *cycles) multicast(c *cycle, suffix schedule.Stream) (err error) {
	file := cs.open(c.Video)
	group := cs.channel
	if group == nil {
		group = cs.sender.NewGroup()
	}
	ended := func() {
		file.Close()
		if group != cs.channel {
			group.Close()
		}
	}
	c.file = file
	c.suffix, err = group.Start(c.Video, suffix, file, ended)
	if err != nil {
		ended()
	}
	return err
}

// leave removes a proxy with the given prefix from c, and ends the cycle if that was its last proxy.
func (cs *cycles) leave(c *cycle, prefix units.Bytes) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	i := slices.Index(c.prefixes, prefix)
	c.prefixes = slices.Delete(c.prefixes, i, i+1)
	if len(c.prefixes) > 0 {
		c.trim()
		return
	}
	if c.suffix != nil {
		c.suffix.Stop()
	}
	cs.all[c.key] = slices.DeleteFunc(cs.all[c.key], func(other *cycle) bool { return other == c })
	if len(cs.all[c.key]) == 0 {
		delete(cs.all, c.key)
	}
}
