package receive

import (
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// handleData is the multicast.Handler for video data. data holds consecutive packets, starting at index.
func (r *Receiver) handleData(index multicast.Index, data []byte) {
	m := r.config.Video
	first := video.Packet(index)
	size := units.Bytes(len(data))
	got := span.Of(first, first+video.Packet(size/video.PacketSize))
	if first.Offset()+size == m.Size {
		got.To = m.Packets() // only the video's last packet may be short
	}
	// A live event's packets arrive before they are announced, so packets past the live edge are accepted. maxEarly
	// limits how far past, so that forged packets cannot fill the disk.
	const maxEarly = 16 << 10
	got.To = min(got.To, r.ceiling()+maxEarly)

	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	r.recordArrival(size, now)
	r.reportRepeatedBlock(first)
	count := &r.counts.Multicast
	if !r.reception.IsNext(first) && r.awaitsRepair(first) {
		count = &r.counts.Repair
	}
	r.store(r.reception.Heard(now, got), first, data, count)
	r.recoverAround(got)
	if r.reception.Gapped() {
		wait.Notify(r.repairer.wake)
	}
}

// reportRepeatedBlock calls Config.Again if p is the first packet of a block that is already stored. The caller must
// hold mu.
func (r *Receiver) reportRepeatedBlock(p video.Packet) {
	m := r.config.Video
	if r.config.Again == nil || p >= m.Packets() {
		return
	}
	b := m.BlockAt(p.Offset())
	if block := m.BlockPackets(b); p == block.From && r.reception.Has(block) {
		r.config.Again(b)
	}
}

// store writes the packets of got that are still missing, and adds their size to count. data begins at packet first.
// The caller must hold mu.
func (r *Receiver) store(got packets, first video.Packet, data []byte, count *units.Bytes) {
	if r.finished {
		return
	}
	before := r.counts
	for hole := range r.reception.Missing(got) {
		at := r.config.Video.PacketBytes(hole)
		r.storeErr = r.fill(hole, data[at.From-first.Offset():at.To-first.Offset()])
		if r.storeErr != nil {
			break
		}
		*count += at.Len()
	}
	if r.current.lease != nil {
		r.current.lease.Daemon.Count(wire.Tally{
			Multicast: r.counts.Multicast - before.Multicast,
			Repair:    r.counts.Repair - before.Repair,
		})
	}

	whole := !r.config.Whole.Empty() && r.reception.Has(r.config.Whole)
	if whole || r.storeErr != nil {
		r.finished = true
		close(r.done)
	}
}

// fill writes the missing packets in hole, and calls Store.Whole for each block that they complete. The caller must
// hold mu.
func (r *Receiver) fill(hole packets, data []byte) error {
	m := r.config.Video
	at := m.PacketBytes(hole)
	if _, err := r.config.Store.WriteAt(data, int64(at.From)); err != nil {
		return err
	}
	r.reception.Add(hole)
	for b := m.BlockAt(at.From); b <= m.BlockAt(at.To-1); b++ {
		if r.reception.Has(m.BlockPackets(b)) {
			r.config.Store.Whole(b)
		}
	}
	return nil
}

// recordArrival updates Counts.Peak for the arrival of n bytes. The caller must hold mu.
func (r *Receiver) recordArrival(n units.Bytes, now time.Time) {
	r.counts.Peak = max(r.counts.Peak, r.arrivals.add(n, now))
}

// lastSecond is a sliding window that counts the bytes received in the last second, in ten buckets of 100 ms.
type lastSecond struct {
	tenths [10]units.Bytes
	last   int64 // the time of the newest bucket, in tenths of a second since the Unix epoch
}

// add records n bytes, and returns the total for the second that ends at now.
func (s *lastSecond) add(n units.Bytes, now time.Time) (total units.Bytes) {
	tenth := now.UnixMilli() / 100
	for passed := max(s.last, tenth-10) + 1; passed <= tenth; passed++ {
		s.tenths[passed%10] = 0
	}
	s.last = tenth
	s.tenths[tenth%10] += n
	for _, n := range s.tenths {
		total += n
	}
	return total
}
