package send

import (
	"context"
	"sync"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/schedule"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// Mergers keeps an on-demand stream, which a [Merger] runs, for each video that has receivers.
type Mergers struct {
	Sender *Sender
	// Cost returns the cost of one multicast to the given number of listeners, in unicasts. Default: a multicast never
	// costs more than a unicast.
	Cost func(listeners float64) float64

	// MaxGroups limits the number of band groups in use across all videos. A member that would exceed the limit
	// receives its video on a single group. Default: zero, so every member uses a single group.
	MaxGroups int

	// mu guards the fields below.
	mu      sync.Mutex
	running map[video.Version]*Merger
	groups  int // the maximum number of band groups that the current members can use at once
}

// Takes reports whether the sender of request can be served on demand: either it accepts any on-demand stream, or it
// accepts bands and enough groups are free.
func (ms *Mergers) Takes(m video.Manifest, request wire.LeaseRequest) bool {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	return request.OnDemand || ms.hasGroupsForBands(m, request.Bands)
}

// groupsFor returns the maximum number of groups in use for video m, given the sum of its members' widths.
func groupsFor(m video.Manifest, widths int) int { return min(widths, int(merge.BandsOf(m).Len())) }

// hasGroupsForBands reports whether m has several bands, and a new member can listen to width of them without exceeding
// the limit on groups. The caller must hold mu.
func (ms *Mergers) hasGroupsForBands(m video.Manifest, width int) bool {
	widths := 0
	if mg := ms.running[m.Version]; mg != nil {
		widths = mg.widths
	}
	more := groupsFor(m, widths+min(width, wire.MaxBands)) - groupsFor(m, widths)
	// Use at most a quarter of the pool, because a video with bands holds an address for every band, even an idle one.
	limit := min(ms.MaxGroups, ms.Sender.poolSize()/4)
	return width > 0 && merge.BandsOf(m).Len() > 1 && ms.groups+more <= limit
}

// OpenBlocks returns the source of a new merger's blocks. It must not block.
type OpenBlocks func(*Merger) Blocks

// Admit adds a receiver to the video's on-demand stream, and starts that stream if it is not running. path is the
// multicast path to the receiver. It is zero if the receiver is the daemon itself, as when a proxy serves a browser.
func (ms *Mergers) Admit(
	path multicast.Path, m video.Manifest, request wire.LeaseRequest, open OpenBlocks,
) (daemon.Grant, error) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	mg := ms.running[m.Version]
	if mg == nil {
		var err error
		if mg, err = ms.start(m, open); err != nil {
			return daemon.Grant{}, err
		}
	}
	mg.members++

	joined := &member{merger: mg, path: path, isLive: request.Live, cost: ms.Cost}
	isInternal := !path.Addr.IsValid() // a member inside the daemon uses no group
	hasGroups := isInternal || !request.OnDemand || ms.hasGroupsForBands(m, request.Bands)
	joined.inBands = request.Bands > 0 && !m.Live && hasGroups
	if joined.inBands && !isInternal {
		joined.width = min(request.Bands, wire.MaxBands)
		ms.addWidth(mg, joined.width)
	}
	described, err := joined.join()
	if err != nil {
		ms.leave(joined)
		return daemon.Grant{}, err
	}
	return daemon.Grant{
		Lease: wire.Lease{Stream: described},
		Term:  daemon.TermAmong(mg.members),
		Leave: func() {
			ms.mu.Lock()
			defer ms.mu.Unlock()
			ms.leave(joined)
		},
		Repair:   joined.repair,
		IsUnsent: joined.isUnsent,
		Recent:   mg.blocks,
		Want:     joined.want,
	}, nil
}

// addWidth adjusts the sum of mg's widths, and the count of groups that depends on it. The caller must hold mu.
func (ms *Mergers) addWidth(mg *Merger, by int) {
	ms.groups += groupsFor(mg.video, mg.widths+by) - groupsFor(mg.video, mg.widths)
	mg.widths += by
}

// Running returns a video's merger, or nil if it has no members.
func (ms *Mergers) Running(v video.Version) *Merger {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	return ms.running[v]
}

// start creates and runs the merger for video m. The caller must hold mu.
func (ms *Mergers) start(m video.Manifest, open OpenBlocks) (*Merger, error) {
	mg := &Merger{
		video:     m,
		began:     time.Now(),
		wake:      make(chan struct{}, 1),
		joined:    make(chan struct{}, 1),
		scheduler: merge.For(m),
	}
	ctx, ended := context.WithCancel(context.Background())
	group := ms.Sender.NewGroup()
	var err error
	mg.combined, err = group.Start(m, schedule.Stream{}, nil, func() {
		ended()
		mg.stopBands()
		group.Close()
	})
	if err != nil {
		ended()
		group.Close()
		return nil, err
	}
	mg.blocks = open(mg)
	ms.Sender.goroutines.Go(func() { mg.run(ctx) })
	ms.Sender.goroutines.Go(func() {
		if err := mg.blocks.Run(ctx); err != nil {
			ms.Sender.config.Log.Warn("a stream on demand has lost its blocks", "video", m.ID, "error", err)
		}
	})
	if ms.running == nil {
		ms.running = make(map[video.Version]*Merger)
	}
	ms.running[m.Version] = mg
	return mg, nil
}

// leave removes m from its merger, and stops the merger if m was the last member. The caller must hold mu.
func (ms *Mergers) leave(m *member) {
	mg := m.merger
	m.leave()
	ms.addWidth(mg, -m.width)
	mg.members--
	if mg.members == 0 {
		mg.combined.Stop()
		delete(ms.running, mg.video.Version)
	}
}
