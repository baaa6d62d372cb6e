// Package wire defines the JSON messages that clients, proxies and the origin exchange. docs/protocol.md explains them.
//
// Times are relative, so hosts need no synchronised clocks. Fields may be added, and a reader ignores unknown fields.
package wire

import (
	"net/netip"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/multicast"
)

// Seconds is a duration, encoded in JSON as a number of seconds.
type Seconds float64

// SecondsOf converts d to Seconds.
func SecondsOf(d time.Duration) Seconds { return Seconds(d.Seconds()) }

// Duration converts s to a time.Duration.
func (s Seconds) Duration() time.Duration { return units.Seconds(float64(s)) }

// Start is the byte offset from which to read a file in order to play from a requested time.
type Start struct {
	Offset units.Bytes `json:"offset"`
}

// LeaseID identifies a lease. It is unguessable, so only the holder can renew or release the lease.
type LeaseID string

// LeaseTerm is the default time after which a lease expires unless it is renewed. It limits how long a stream keeps
// running for a receiver that has crashed.
const LeaseTerm = 5 * time.Second

// LeaseRequest asks to join a video's cycle. A client sends it to its proxy, and a proxy sends it to the origin.
type LeaseRequest struct {
	Version video.Version `json:"version"`
	Proxy   string        `json:"proxy,omitempty"`
	Prefix  units.Bytes   `json:"prefix_bytes,omitempty"` // the requesting proxy has all that it needs before this
	// Fetches says that the requesting proxy fetches what it lacks before this offset, and needs no stream for that.
	Fetches units.Bytes `json:"fetches_bytes,omitempty"`

	// From, if not zero, asks for a running stream that is at or ahead of this packet, instead of a cycle from the
	// start of the video.
	From video.Packet `json:"from_packet,omitempty"`
	// Resume means that the caller has lost a stream that was at From. If no stream is near From, the daemon starts
	// one.
	Resume bool `json:"resume,omitempty"`
	// Open asks the daemon to open a cycle at From, if no stream is within its threshold of that.
	Open bool `json:"open,omitempty"`
	// OnDemand means that the caller can receive an on-demand stream, at several times the play rate.
	OnDemand bool `json:"on_demand,omitempty"`
	// Bands, if not zero, means that the caller can receive an on-demand stream in bands, and is the number of bands
	// that it would join at a time. With Bands but not OnDemand, the caller accepts an on-demand stream only in bands.
	Bands int `json:"bands,omitempty"`
	// Unicast means that the caller wants no stream. The lease only counts it as a viewer.
	Unicast bool `json:"unicast,omitempty"`
	// Reserve means that the caller can receive a stream that starts faster than the play rate, to build a reserve
	// (extra buffered video).
	Reserve bool `json:"reserve,omitempty"`
	// Quick means that the caller can also receive a stream that builds its reserve within seconds.
	Quick bool `json:"quick_reserve,omitempty"`
	// Player, if set, says where the caller's player is. It tells a proxy how urgent the caller's fetches are.
	Player *Player `json:"player,omitempty"`
	// Ahead is how much play time, beyond the head, a caller that starts at the beginning fetches immediately. A cycle
	// that is opened for this caller runs earlier by that much.
	Ahead Seconds `json:"ahead_seconds,omitempty"`
	// Live asks for the stream of an event's newest blocks, rather than a stream of its recorded past.
	Live bool `json:"live,omitempty"`
	// Fill asks for the stream from which the sites take a pinned video. No viewer waits for it.
	Fill bool `json:"fill,omitempty"`
}

// Player is the position of a player, which started at the byte Offset and has played for Played since.
type Player struct {
	Offset units.Bytes `json:"offset"`
	Played Seconds     `json:"played_seconds"`
	Speed  float64     `json:"speed,omitempty"` // if it is above the play rate
}

// PlayerOf returns the position of a modelled player.
func PlayerOf(p *player.Player, now time.Time) *Player {
	return &Player{Offset: p.Start(), Played: SecondsOf(p.Played(now)), Speed: p.Speed()}
}

// ReserveFor returns the reserve (extra buffered play time) that a new stream of m should build for this request.
func (r LeaseRequest) ReserveFor(m video.Manifest) schedule.Reserve {
	switch {
	case !r.Reserve:
		return schedule.Reserve{}
	case r.Quick:
		return schedule.QuickReserve(m)
	default:
		return schedule.SlowReserve(m)
	}
}

// SuffixFrom returns the offset from which a proxy needs the origin's stream.
func (r LeaseRequest) SuffixFrom(m video.Manifest) units.Bytes {
	return m.RoundDown(max(r.Prefix, r.Fetches))
}

// OpenCycle returns the cycle that a proxy's request opens at now.
func (r LeaseRequest) OpenCycle(m video.Manifest, threshold time.Duration, now time.Time) schedule.Cycle {
	margins := schedule.RealMargins()
	if r.Fill && r.From == 0 {
		opens := now.Add(schedule.FillGathering)
		return schedule.Cycle{Video: m, Opened: opens, Threshold: m.Length(), Margins: margins}.Filling()
	}
	if r.From == 0 {
		c := schedule.Cycle{Video: m, Opened: now, Threshold: threshold, Margins: margins, Reserve: r.ReserveFor(m)}
		return c.Ahead(r.Ahead.Duration())
	}
	c := schedule.Resumed(m, r.From, now.Add(margins.Lead), r.ReserveFor(m)) // the relay needs From now
	c.Threshold = threshold
	return c
}

// Takes reports whether the caller can follow the cycle c. A caller that does not send `reserve` can only follow a
// stream at the play rate, and one that does not send `quick_reserve` knows only the slow reserve.
func (r LeaseRequest) Takes(c schedule.Cycle) bool {
	return c.Reserve.Extra == 0 || r.Reserve && (r.Quick || !c.Reserve.IsQuick())
}

// Lease is the response to a LeaseRequest. It makes its holder a member of a cycle for as long as it is renewed.
type Lease struct {
	ID     LeaseID `json:"lease"`
	Term   Seconds `json:"term_seconds"`
	Cycle  Cycle   `json:"cycle"`
	Stream *Stream `json:"stream,omitempty"` // nil if the lease's holder will receive nothing by multicast
	Cause  string  `json:"cause,omitempty"`  // why there is no stream, if the reason is a fault
	Notice string  `json:"notice,omitempty"` // a message for the viewer that explains a delay
	// Reserve is the extra buffered play time that the stream builds up. The lease's holder must build the same reserve
	// with its patch.
	Reserve Seconds `json:"reserve_seconds,omitempty"`
	// BuildUp is how long a quick reserve takes to build. It is zero for a slow reserve.
	BuildUp Seconds `json:"build_up_seconds,omitempty"`
	// Rate is the rate of a stream of an event's recorded past. The rate in the event's manifest may have changed since
	// that stream began.
	Rate units.Rate `json:"bits_per_second,omitempty"`
}

// InCycle returns a lease that describes the cycle c at the time now. The lease has no stream yet.
func InCycle(c schedule.Cycle, now time.Time) Lease {
	l := Lease{Cycle: Cycle{Age: SecondsOf(now.Sub(c.Opened)), Threshold: SecondsOf(c.Threshold)}}
	l.SetReserve(c.Reserve)
	if c.Video.Live {
		l.Rate = c.Video.Rate
	}
	return l
}

// Timing returns m with the rate of the lease's stream, which can differ from m.Rate only for a live event.
func (l Lease) Timing(m video.Manifest) video.Manifest {
	if m.Live && l.Rate > 0 {
		m.Rate = l.Rate
	}
	return m
}

// AllowedLead returns how much of a lead a viewer who starts at the beginning may take. A lead beyond the age of the
// lease's cycle would put the viewer ahead of the stream.
func (l Lease) AllowedLead(lead time.Duration) time.Duration {
	if l.Stream != nil && !l.Stream.OnDemand {
		return min(lead, l.Cycle.Age.Duration())
	}
	return lead
}

// SetReserve makes the lease describe the reserve r.
func (l *Lease) SetReserve(r schedule.Reserve) {
	l.Reserve = SecondsOf(r.Extra)
	if r.IsQuick() {
		l.BuildUp = SecondsOf(r.BuildUp)
	}
}

// ReserveSchedule returns the lease's reserve, clamped to the valid range because the values come from the network.
func (l Lease) ReserveSchedule() schedule.Reserve {
	r := schedule.Reserve{Extra: min(l.Reserve.Duration(), schedule.SlowBuildUp), BuildUp: schedule.SlowBuildUp}
	if r.Extra <= 0 {
		return schedule.Reserve{}
	}
	if l.BuildUp > 0 {
		r.BuildUp = max(r.Extra/player.MaxSpeed, min(l.BuildUp.Duration(), r.BuildUp))
	}
	return r
}

// Cycle is the wire form of a schedule.Cycle.
type Cycle struct {
	Age       Seconds `json:"age_seconds"`
	Threshold Seconds `json:"threshold_seconds"`
}

// CycleSchedule converts the lease's cycle to the local clock. now is when the lease was received.
func (l Lease) CycleSchedule(m video.Manifest, now time.Time) schedule.Cycle {
	return schedule.Cycle{
		Video:     l.Timing(m),
		Opened:    now.Add(-l.Cycle.Age.Duration()),
		Threshold: l.Cycle.Threshold.Duration(),
		Margins:   schedule.RealMargins(),
		Reserve:   l.ReserveSchedule(),
	}
}

// Channel is a multicast group and its source address.
type Channel struct {
	Group  netip.AddrPort `json:"group"`
	Source netip.Addr     `json:"source"`
}

// By returns the multicast.Channel with which to join c on the given path.
func (c Channel) By(path multicast.Path) multicast.Channel {
	return multicast.Channel{Group: c.Group, Source: c.Source, Path: path}
}

// Stream describes a multicast that runs from the packet From to the end of the video.
type Stream struct {
	Channel
	SSRC     uint32        `json:"ssrc"`
	From     video.Packet  `json:"from_packet"`
	StartsIn Seconds       `json:"starts_in_seconds"` // negative if the stream has already started
	Key      multicast.Key `json:"key,omitempty"`
	// OnDemand is set if the stream has no schedule, and instead sends the blocks that its receivers request.
	OnDemand bool `json:"on_demand,omitempty"`
	// Bands, if not empty, carry an on-demand stream instead of Channel. Each band has its own group.
	Bands []Band `json:"bands,omitempty"`
	// Parity means that the daemon can repair this stream with parity packets.
	Parity bool `json:"parity,omitempty"`
	// Join is the kind of multicast join that most recently worked in the subnet of the lease's holder, if one is
	// known.
	Join multicast.JoinKind `json:"join,omitempty"`
	// Listeners is the number of receivers of the stream, including the holder of this lease.
	Listeners int `json:"listeners,omitempty"`
}

// StreamSchedule converts the lease's stream to the local clock. now is when the lease was received. l.Stream must not
// be nil.
func (l Lease) StreamSchedule(m video.Manifest, now time.Time) schedule.Stream {
	return schedule.Stream{
		Packets: span.Of(max(0, min(l.Stream.From, m.Packets())), m.Packets()),
		Start:   now.Add(l.Stream.StartsIn.Duration()),
		Rate:    l.Timing(m).Rate,
		Fast:    schedule.FastFrom(m, 0, l.ReserveSchedule()),
	}
}

// Leases is a list of lease ids. In a renewal it lists the leases to renew, and in the response those that had already
// ended.
type Leases struct {
	IDs []LeaseID `json:"leases"`
}

// Repair marks a range request as a repair of a lease's stream, which the daemon may answer by multicast. The zero
// value marks an ordinary request.
type Repair struct {
	Lease LeaseID
	// Parity means that the caller accepts, instead of the requested packets, an equal number of parity packets of each
	// stripe.
	Parity bool
}

// The headers that carry a Repair.
const (
	LeaseHeader  = "Patchcast-Lease"
	ParityHeader = "Patchcast-Parity"
)

// NoticeHeader tells a viewer why the video has to wait. A proxy sets it in its response to a range request.
const NoticeHeader = "Patchcast-Notice"

// UserAgent is the User-Agent of Patchcast's own requests. LegacyUserAgent identifies an older peer, which does not
// support live events.
const (
	UserAgent       = "patchcast/2"
	LegacyUserAgent = "patchcast"
)

// LinkRequest asks for a signed URL that plays one video without a token, and that expires after Seconds.
type LinkRequest struct {
	ID      string  `json:"id"`
	Seconds Seconds `json:"seconds"`
}

// Link is the response to a LinkRequest. Page and Play are paths to append to the daemon's URL.
type Link struct {
	Page    string    `json:"page"`
	Play    string    `json:"play"`
	Expires time.Time `json:"expires,omitzero"` // zero if the daemon has no token
}

// FromHeader carries the caller's own IP address, for a daemon whose front end does not set X-Forwarded-For.
const FromHeader = "Patchcast-From"

// A range request with PriorityHeader set to Background is a cache fill. The value is the lowest urgency of RFC 9218.
const (
	PriorityHeader = "Priority"
	Background     = "u=7"
)

// CheckQuery is the URL query that turns an empty renewal into a check of the token. A replaced token, which is still
// accepted for videos in progress, fails this check.
const CheckQuery = "check"

// Renewed is the response to a Renewal, and lists the leases that had already ended. The response to a check (see
// CheckQuery) also describes the daemon's videos and events.
type Renewed struct {
	Leases
	Alone  []LeaseID        `json:"alone,omitempty"`  // the leases whose streams run for no other viewer
	Videos *int             `json:"videos,omitempty"` // the number of stored videos; nil if the peer does not send it
	Events []video.Manifest `json:"events,omitempty"`
	Orders string           `json:"orders,omitempty"` // as in Directions
}

// Renewal lists the leases to renew, and reports what their holder has received since its previous renewal.
type Renewal struct {
	Leases
	Tally
	Join  multicast.JoinKind `json:"join,omitempty"` // the kind of join that delivered the multicast
	Marks []Mark             `json:"marks,omitempty"`
}
