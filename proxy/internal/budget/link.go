// Package budget shares a site's WAN link among its viewers.
//
// TCP shares a short link and recovers by itself, and multicast does neither. So this package decides two things, and
// leaves the rest to TCP:
//
//   - Which of the origin's groups the site hears (groups.go). It leaves them while the link is short, the least
//     valuable first, and those relays fetch instead.
//   - Whose fetches go first (priority.go, fetch.go). Each viewer has a [Claim], which knows when each byte is played.
//     A viewer for whom there is no room waits, and is never thrown out.
//
// It also chooses among the renditions of a video (renditions.go).
//
// The link's capacity is not remembered. While fetches are behind, it is whatever arrives.
package budget

import (
	"context"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"patchcast/internal/receive"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

// Config configures a Link. Every field but Rate is required.
type Config struct {
	Rate      units.Rate // the most that the site may take, headers included; default: no limit
	Origin    upstream.Source
	Multicast *multicast.Receiver
	Log       *slog.Logger
}

// Link manages a site's WAN link to the origin. It is safe for concurrent use.
type Link struct {
	config     Config
	fetcher    *upstream.Fetcher
	notices    atomic.Pointer[map[video.Version]string] // for each video that has a viewer who waits
	logRefusal rate.Sometimes

	mu           sync.Mutex // mu guards the fields below, and the mutable fields of each Claim and Group.
	meter        receive.Meter
	claims       []*Claim // the most valuable first
	groups       []*Group
	fetches      map[*fetch]bool // those that viewers wait for
	lag          lag
	lastBehind   time.Time // when a fetch was last behind while video was arriving
	firstWaiting int       // the highest priority of a viewer who has been waiting for a while, or math.MaxInt
	// shortSince is when the link became short, and zero if it has not been short for recoveryTime.
	shortSince, lastShort time.Time
	// pressedSince is since when fetches have been behind on a congested link, with no break of over InHand.
	pressedSince, lastPressed time.Time
	choices                   map[string]*choice // by the id of the full picture
	refused, stopped          int64
	turnedAway                []turnedAway
}

const (
	// headerShare is what Ethernet, IP, UDP and RTP headers add to video. With TCP they add slightly less.
	headerShare = 0.05
	// usableShare is the part of Config.Rate that videos may claim. The rest is for repairs, hashes and leases.
	usableShare = 0.95
	// responseHeader is the approximate size of an HTTP response's header.
	responseHeader units.Bytes = 300
	// recoveryTime is how long the link must have been well before the operator is told that it has recovered.
	recoveryTime = 5 * time.Second
)

func scale(r units.Rate, by float64) units.Rate { return units.Rate(float64(r) * by) }

// OnTheWire adds the packets' headers to r.
func OnTheWire(r units.Rate) units.Rate { return scale(r, 1+headerShare) }

// New returns a link with no claims. It measures and controls nothing until Run is called.
func New(config Config) *Link {
	l := &Link{config: config, logRefusal: rate.Sometimes{Interval: 10 * time.Second}, fetches: make(map[*fetch]bool)}
	l.firstWaiting, l.choices = math.MaxInt, make(map[string]*choice)
	l.notices.Store(new(map[video.Version]string))
	l.fetcher = upstream.NewFetcher(upstream.FetcherConfig{
		Source:    config.Origin,
		Multicast: func() units.Bytes { return units.Bytes(config.Multicast.Received()) },
		MaxRate:   scale(config.Rate, (1+usableShare)/2/(1+headerShare)),
		Overhead:  responseHeader,
	})
	return l
}

// Run measures and controls the link until ctx ends.
func (l *Link) Run(ctx context.Context) {
	for wait.For(ctx, receive.MeterInterval) {
		l.control(receive.TotalsOf(l.config.Multicast, l.fetcher), l.config.Origin.RoundTrips(), time.Now())
	}
}

// control is one step of the controller.
func (l *Link) control(totals receive.Totals, roundTrips upstream.RoundTrips, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lag = l.measureLag(roundTrips, now)
	l.meter.Observe(totals, l.lag.starving < math.MaxInt, now)
	if len(l.lag.behind) > 0 && l.meter.Silence() == 0 {
		l.lastBehind = now
	}
	l.rank(now)

	_, heard := l.meter.Rate()
	isFlooded := l.meter.LosesHeavily() || l.IsCapped() && heard > l.config.Rate
	isCongested := l.meter.IsCongested(roundTrips) || l.IsCapped() && l.meter.IsFlowing()
	l.chooseGroups(isFlooded, isCongested, now)
	l.report(isFlooded || l.meter.IsShort(), now)
	l.notePressure(len(l.lag.behind) > 0 && (isFlooded || isCongested || l.meter.IsShort()), now)
}

// capacity returns what the link carries, or zero if that is unknown. The caller must hold mu.
func (l *Link) capacity() units.Rate {
	if len(l.lag.behind) == 0 {
		return l.config.Rate
	}
	return max(1, l.used())
}

// used returns the rate at which video arrives, headers included. The caller must hold mu.
func (l *Link) used() units.Rate {
	arriving, _ := l.meter.Rate()
	return OnTheWire(arriving)
}

// IsCapped reports whether the site's rate has a configured limit.
func (l *Link) IsCapped() bool { return l.config.Rate > 0 }

// IsBusy reports whether the link has just been holding up fetches.
func (l *Link) IsBusy() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.isBusy(time.Now())
}

// isBusy is IsBusy for a caller that holds mu.
func (l *Link) isBusy(now time.Time) bool { return now.Sub(l.lastBehind) < video.InHand }

// FetchTime returns how long to allow for fetching a block: the round trips that a new connection needs if it loses a
// segment.
func (l *Link) FetchTime() time.Duration {
	const roundTrips = 5
	return min(roundTrips*l.config.Origin.RoundTrips().Current, video.InHand)
}
