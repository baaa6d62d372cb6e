package send

import (
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"patchcast/internal/video"
	"patchcast/internal/video/parity"
	"patchcast/internal/video/span"
	"patchcast/internal/wire/byterange"
	"patchcast/multicast"
)

// ResendPolicy says when a repair is multicast.
type ResendPolicy struct {
	// Second delays a multicast repair until a second listener requests it. Set it where a multicast costs more than a
	// unicast.
	Second bool
	// Crossing is how long after a repair is sent a request for the same data is assumed to have crossed it in transit.
	// Such a request triggers no second repair.
	Crossing time.Duration
}

const (
	// maxResent limits how much of a stream, in play time, one request can have retransmitted by multicast.
	maxResent = time.Second
	// resendSpeed is the rate of retransmissions, as a multiple of the play rate.
	resendSpeed = 8
	// repairShare limits a group's retransmissions and parity to a fraction of the stream's rate, so that loss cannot
	// multiply its traffic (RFC 8085, section 4.1). Beyond the limit, each listener fetches its repairs over TCP, which
	// has congestion control.
	repairShare = 0.5
	// requestTTL is how long a repair request for a packet is remembered.
	requestTTL = 500 * time.Millisecond
)

type packets = span.Span[video.Packet]

// repairs tracks the losses that a stream's listeners have reported, and the repairs that were multicast for them.
type repairs struct {
	video  video.Manifest
	policy ResendPolicy

	// mu guards the fields below, and each listener's lastAsked. Lock it before any mutex inside recent.
	mu sync.Mutex
	// recent reads bytes that the stream has recently sent, and add queues a repair on the stream. Both are nil until
	// the stream has a listener.
	recent io.ReaderAt
	add    func(multicast.Run) error
	// tokens is the token bucket that enforces repairShare, with one token per packet.
	tokens    *rate.Limiter
	unsent    span.Set[video.Packet] // packets that the stream has yet to send
	stripes   []sentStripe           // recently sent stripes, oldest first
	proactive proactiveParity
	asked     map[video.Packet]resend
	pruned    time.Time
}

type resend struct{ asked, sent time.Time }

func newRepairs(m video.Manifest, policy ResendPolicy) *repairs {
	perSecond := repairShare * float64(m.Rate.In(time.Second)) / float64(video.PacketSize)
	return &repairs{
		video:  m,
		policy: policy,
		tokens: rate.NewLimiter(rate.Limit(perSecond), int(video.PacketsIn(m.Rate.In(maxResent)+m.BlockSize))),
		asked:  make(map[video.Packet]resend),
	}
}

// Listener is one receiver's attachment to a stream. Leave detaches it.
type Listener struct {
	Leave func()

	stream    *Stream
	lastAsked time.Time
}

// IsUnsent reports whether the stream has yet to send packet p.
func (l *Listener) IsUnsent(p video.Packet) bool {
	r := l.stream.repairs
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.unsent.Covers(span.Of(p, p+1))
}

// Repair multicasts a repair for ranges that the listener is missing, so that other listeners benefit too. It sends
// parity if takesParity is set and parity suits the loss, and otherwise retransmits the packets. It returns false if
// the listener should fetch the ranges by unicast instead, for example because it is the only listener, the data is no
// longer available, or the group has reached its repair rate limit.
func (l *Listener) Repair(ranges []byterange.Range, takesParity bool) bool {
	r := l.stream.repairs
	if !isResendable(r.video, ranges) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	defer func() { l.lastAsked = now }()
	alone := l.stream.Listeners() < 2

	var again span.Set[video.Packet]
	repaired, outage := true, false
	for _, loss := range r.lossesOf(ranges) {
		sent := r.sentStripe(loss.stripe)
		switch {
		case sent != nil && loss.isMajority() && now.Sub(sent.at) < stripeInFlight:
			// The stream was running late, and the request crossed this stripe in transit.
		case sent != nil && !loss.isMajority() && takesParity:
			r.recordLoss(sent, l, loss.count, alone)
			repaired = repaired && !alone && r.answerWithParity(sent, l, loss.count, now)
		default:
			repaired = repaired && !alone
			outage = outage || loss.isMajority()
			for _, part := range loss.packets {
				again.Add(part)
			}
		}
	}
	// An outage at one listener does not justify retransmitting to all, so it needs a second listener's request.
	return repaired && r.resend(again, r.policy.Second || outage, now)
}

// isResendable reports whether ranges are aligned to packets, and within the size limit for one multicast repair.
func isResendable(m video.Manifest, ranges []byterange.Range) bool {
	misaligned := func(r byterange.Range) bool { return r != m.PacketBytes(packetsOf(r)) }
	return byterange.Total(ranges) <= m.Rate.In(maxResent)+m.BlockSize && !slices.ContainsFunc(ranges, misaligned)
}

func packetsOf(r byterange.Range) packets {
	return span.Of(video.PacketsIn(r.From), video.PacketsIn(r.To))
}

// loss is the set of packets that a listener is missing from one stripe.
type loss struct {
	stripe  parity.Stripe
	packets []packets
	count   int
}

func (l loss) isMajority() bool { return 2*l.count > l.stripe.Len() }

// lossesOf groups ranges by stripe. It leaves out packets that the stream has yet to send: when a stream runs late,
// every listener requests them, and sending a copy for each request would delay the stream further. The caller must
// hold mu.
func (r *repairs) lossesOf(ranges []byterange.Range) (losses []loss) {
	var asked span.Set[video.Packet]
	for _, part := range ranges {
		for sent := range r.unsent.Missing(packetsOf(part)) {
			asked.Add(sent)
		}
	}
	for _, run := range asked.Spans() {
		for stripe := range parity.Over(r.video, run) {
			if len(losses) == 0 || losses[len(losses)-1].stripe != stripe {
				losses = append(losses, loss{stripe: stripe})
			}
			last, part := &losses[len(losses)-1], run.Clip(stripe.Packets)
			last.packets = append(last.packets, part)
			last.count += int(part.Len())
		}
	}
	return losses
}

// resend retransmits the wanted packets, except those that were just retransmitted. If needsSecond is set, it does so
// only if one of them was already requested recently. It returns false if the listener must fetch the packets by
// unicast. The caller must hold mu.
func (r *repairs) resend(wanted span.Set[video.Packet], needsSecond bool, now time.Time) bool {
	fresh, shared := r.recordRequest(wanted, now)
	if needsSecond && !shared && len(fresh.Spans()) > 0 {
		return false
	}
	for _, run := range fresh.Spans() {
		at := r.video.PacketBytes(run)
		data := make([]byte, at.Len())
		if n, _ := r.recent.ReadAt(data, int64(at.From)); n < len(data) || !r.tokens.AllowN(now, int(run.Len())) {
			return false
		}
		speed := resendSpeed * r.video.Rate
		err := r.add(multicast.Run{
			Data:          Part(data, at.From),
			From:          multicast.Index(run.From),
			End:           int64(at.To),
			Start:         now,
			BitsPerSecond: int64(speed),
		})
		if err != nil {
			return false
		}
		for p := run.From; p < run.To; p++ {
			r.asked[p] = resend{asked: now, sent: now.Add(speed.Time((p - run.From).Offset()))}
		}
	}
	return true
}

// recordRequest records a repair request for the wanted packets. It returns the packets that have no retransmission in
// flight, and whether any packet was already requested within requestTTL. The caller must hold mu.
func (r *repairs) recordRequest(
	wanted span.Set[video.Packet], now time.Time,
) (fresh span.Set[video.Packet], shared bool) {
	if now.Sub(r.pruned) > requestTTL {
		r.pruned = now
		maps.DeleteFunc(r.asked, func(_ video.Packet, last resend) bool { return now.Sub(last.asked) > requestTTL })
	}
	for _, run := range wanted.Spans() {
		for p := run.From; p < run.To; p++ {
			last := r.asked[p]
			shared = shared || now.Sub(last.asked) <= requestTTL
			if now.Sub(last.sent) > r.policy.Crossing {
				fresh.Add(span.Of(p, p+1))
			}
			r.asked[p] = resend{asked: now, sent: last.sent}
		}
	}
	return fresh, shared
}
