package client

import (
	"cmp"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/video/units"
)

// Report holds the statistics of a viewing. The byte counts exclude duplicates.
type Report struct {
	StartupSeconds float64 `json:"startup_seconds"` // from Play to the first verified block
	Stalls         int     `json:"stalls"`          // of a model player that starts then, at the known speed
	MulticastBytes int64   `json:"multicast_bytes"`
	PatchBytes     int64   `json:"patch_bytes"`  // not scheduled on any stream; includes the head
	RepairBytes    int64   `json:"repair_bytes"` // lost from a stream, or in blocks that failed their hash
	// PeakBitsPerSecond is the receive rate in the busiest second, including duplicates.
	PeakBitsPerSecond int64 `json:"peak_bits_per_second"`
}

// Report returns the statistics so far.
func (v *Viewing) Report() Report {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.earlier.plus(v.leg.playback.Progress())
}

// plus returns r followed by the progress of another leg.
func (r Report) plus(progress receive.Progress) Report {
	return Report{
		StartupSeconds:    cmp.Or(r.StartupSeconds, progress.Startup.Seconds()),
		Stalls:            r.Stalls + progress.Stalls,
		MulticastBytes:    r.MulticastBytes + int64(progress.Multicast),
		PatchBytes:        r.PatchBytes + int64(progress.Patch),
		RepairBytes:       r.RepairBytes + int64(progress.Repair),
		PeakBitsPerSecond: max(r.PeakBitsPerSecond, 8*int64(progress.Peak)),
	}
}

// Position estimates the playback position, and how much video is buffered beyond it, for a player that has not paused
// since its last seek. Both are converted from bytes at the video's mean rate.
func (v *Viewing) Position() (at, buffered time.Duration) {
	l := v.current()
	progress := l.playback.Progress()
	perByte := l.video.Seconds / float64(l.video.Known())
	return units.Seconds(float64(progress.Playhead) * perByte), units.Seconds(float64(progress.InHand) * perByte)
}
