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
	planner *planner
	log     *slog.Logger

	mu         sync.Mutex            // guards the maps, and the prefixes of each cycle
	all        map[cycleKey][]*cycle // oldest first
	thresholds map[video.Version]time.Duration
}

// cycleKey identifies the requests that may share a cycle: all requests for a version or those from one proxy, if
// that proxy has no use for the others.
type cycleKey struct {
	version video.Version
	proxy   string
	isFill  bool // see wire.LeaseRequest.Fill
}

type cycle struct {
	schedule.Cycle
	key      cycleKey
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

// admit adds a proxy to a cycle of the video, which it opens if none is near enough.
func (cs *cycles) admit(r *http.Request, m video.Manifest, request wire.LeaseRequest) (daemon.Grant, error) {
	prefix := request.SuffixFrom(m)
	key := cycleKey{version: m.Version, isFill: request.Fill}
	mayShare := request.Fill || cs.planner.isFixed || cs.planner.SharesCycles(m, request.Prefix)
	if cs.scheme == allocation.Unicast || !mayShare {
		key.proxy = request.Proxy
	}
	path, noPath := cs.sender.PathTo(r)

	cs.mu.Lock()
	defer cs.mu.Unlock()
	c, err := cs.findOrOpen(key, m, request)
	if c == nil || err != nil {
		return daemon.Grant{}, err
	}
	c.prefixes = append(c.prefixes, prefix)
	c.trim()

	now := time.Now()
	grant := daemon.Grant{
		Lease:   wire.InCycle(cs.seenBy(c, request), now),
		IsAlone: func() bool { return cs.isAlone(c) },
	}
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

// findOrOpen returns the cycle that best fits a request. If none fits it opens one, except for a proxy that only asks
// what is running. The caller must hold mu. findOrOpen releases mu while it computes a threshold.
func (cs *cycles) findOrOpen(key cycleKey, m video.Manifest, request wire.LeaseRequest) (*cycle, error) {
	if c := cs.nearest(key, request); c != nil || request.From > 0 && !request.Resume && !request.Open {
		return c, nil
	}
	c := &cycle{key: key}
	var threshold time.Duration
	if !request.Fill && (!request.Resume || request.From == 0) {
		cs.mu.Unlock()
		threshold, c.cold = cs.planner.threshold(m, request)
		cs.mu.Lock()
		if other := cs.nearest(key, request); other != nil {
			return other, nil
		}
		cs.thresholds[m.Version] = threshold
	}
	c.Cycle = request.OpenCycle(m, threshold, time.Now())
	return c, cs.start(c, request.SuffixFrom(m))
}

// nearest returns the running cycle that best fits a request, or nil. The caller must hold mu.
func (cs *cycles) nearest(key cycleKey, request wire.LeaseRequest) *cycle {
	var suitable []*cycle
	var schedules []schedule.Cycle
	for _, c := range cs.all[key] {
		if request.Takes(c.Cycle) {
			suitable, schedules = append(suitable, c), append(schedules, cs.seenBy(c, request))
		}
	}
	now := time.Now()
	if request.From > 0 {
		now = now.Add(schedule.RealMargins().Lead) // the proxy names the packet that its relay needs, ahead of its LAN
	}
	if i := schedule.Fit(schedules, request.From, request.Resume, now); i >= 0 {
		return suitable[i]
	}
	return nil
}

// seenBy returns a cycle's schedule for the proxy that makes a request. A cold threshold is derived from the prefix of
// the proxy that opened the cycle, and can be far too long for a proxy with a smaller cache, so seenBy caps it.
func (cs *cycles) seenBy(c *cycle, request wire.LeaseRequest) schedule.Cycle {
	own := c.Cycle
	if c.cold {
		own.Threshold = min(own.Threshold, cs.planner.ColdThreshold(c.Video, request.Proxy, prefixOf(c.Video, request)))
	}
	return own
}

func (cs *cycles) isAlone(c *cycle) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return len(c.prefixes) == 1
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
	suffix := c.Suffix(prefix)
	if c.key.isFill {
		suffix = c.Relaying() // the sites that are yet to join may hold less than this one
	}
	suffix = c.Margins.Joining(suffix, time.Now())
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
