package receive

import (
	"context"
	"io"
	"slices"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
)

// chunk is how many packets of an HTTP response are buffered for one write to the store.
const chunk video.Packet = 48

// request tracks the packets of one HTTP fetch. It is also the io.Writer for the response body.
type request struct {
	receiver *Receiver
	count    *units.Bytes // the field of the receiver's Counts to which stored bytes are added

	assigned  time.Time
	pending   []packets // the packets still to arrive; modified only with the receiver's mu held
	gathered  []byte    // the bytes received so far of the next chunk of pending[0]
	hasStored bool
}

// assign sets q's pending packets to the wanted packets that are at or after floor, missing, and not already in flight
// in another request. It returns their byte ranges, at most byterange.MaxRanges. The caller must hold the receiver's
// mu.
func (q *request) assign(wanted []packets, floor video.Packet) (ranges []byterange.Range) {
	r := q.receiver
	q.pending, q.assigned = nil, time.Now()
	q.gathered, q.hasStored = q.gathered[:0], false
	var inFlight span.Set[video.Packet]
	for _, other := range r.requests {
		for _, part := range other.pending {
			inFlight.Add(part)
		}
	}
	exists := span.Of(floor, r.ceiling())
	for _, part := range wanted {
		for missing := range r.reception.Missing(part.Clip(exists)) {
			for hole := range inFlight.Missing(missing) {
				q.pending = append(q.pending, hole)
				ranges = append(ranges, r.config.Video.PacketBytes(hole))
				if len(ranges) == byterange.MaxRanges {
					return ranges
				}
			}
		}
	}
	return ranges
}

// reassign locks the receiver and calls assign. It is used after a wait in which multicast may have delivered some of
// the wanted packets.
func (q *request) reassign(wanted []packets) []byterange.Range {
	q.receiver.mu.Lock()
	defer q.receiver.mu.Unlock()
	return q.assign(wanted, 0)
}

// narrow reduces q's pending packets to the given subset, and returns their byte ranges. The caller must hold the
// receiver's mu.
func (q *request) narrow(to []packets) (ranges []byterange.Range) {
	q.pending = to[:min(len(to), byterange.MaxRanges)]
	for _, part := range q.pending {
		ranges = append(ranges, q.receiver.config.Video.PacketBytes(part))
	}
	return ranges
}

// awaitsRepair reports whether a repair request is outstanding for packet p. The caller must hold mu.
func (r *Receiver) awaitsRepair(p video.Packet) bool {
	holds := func(part packets) bool { return p >= part.From && p < part.To }
	return slices.ContainsFunc(r.requests, func(q *request) bool {
		return q.count == &r.counts.Repair && slices.ContainsFunc(q.pending, holds)
	})
}

func (q *request) fetchUnicast(ctx context.Context, ranges []byterange.Range) error {
	return q.receiver.config.Source.Fetch(ctx, q, q.receiver.config.Video, ranges...)
}

// Write receives the bytes of the pending packets, in order, and stores them a chunk at a time.
func (q *request) Write(p []byte) (int, error) {
	r := q.receiver
	r.mu.Lock()
	r.recordArrival(units.Bytes(len(p)), time.Now())
	r.mu.Unlock()
	for rest := p; len(rest) > 0; {
		if len(q.pending) == 0 {
			return len(p) - len(rest), io.ErrShortWrite
		}
		next := q.pending[0]
		next.To = min(next.To, next.From+chunk)
		size := int(r.config.Video.PacketBytes(next).Len())
		n := min(len(rest), size-len(q.gathered))
		q.gathered = append(q.gathered, rest[:n]...)
		rest = rest[n:]
		if len(q.gathered) == size {
			q.storeGathered(next)
		}
	}
	return len(p), nil
}

// salvage stores the whole packets of a response that has broken off, and reports whether it has brought any.
func (q *request) salvage() bool {
	if whole := video.Packet(units.Bytes(len(q.gathered)) / video.PacketSize); whole > 0 {
		q.storeGathered(span.Of(q.pending[0].From, q.pending[0].From+whole))
	}
	return q.hasStored
}

func (q *request) storeGathered(got packets) {
	r := q.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	r.store(got, got.From, q.gathered, q.count)
	r.recoverAround(got)
	q.gathered, q.hasStored = q.gathered[:0], true
	q.pending[0].From = got.To
	if q.pending[0].Empty() {
		q.pending = q.pending[1:]
	}
}
