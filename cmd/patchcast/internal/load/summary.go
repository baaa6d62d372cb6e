package load

import (
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"

	"patchcast/internal/video/units"
)

// Summary aggregates the results of all viewers.
type Summary struct {
	Viewers int `json:"viewers"`
	Intact  int `json:"intact"`
	Stalls  int `json:"stalls"`
	Stalled int `json:"stalled_viewers"`
	Startup struct {
		P50 float64 `json:"p50"`
		P90 float64 `json:"p90"`
		P99 float64 `json:"p99"`
		Max float64 `json:"max"`
	} `json:"startup_seconds"`
	MulticastBytes int64      `json:"multicast_bytes"`
	PatchBytes     int64      `json:"patch_bytes"`
	RepairBytes    int64      `json:"repair_bytes"`
	Peak           int64      `json:"peak_bits_per_second"` // the highest rate at any one viewer
	Viewings       []*Viewing `json:"viewings"`
}

func summarise(viewings []*Viewing) Summary {
	s := Summary{Viewers: len(viewings), Viewings: viewings}
	var startups []float64
	for _, v := range viewings {
		if v.Error == "" {
			s.Intact++
		}
		if v.StartupSeconds > 0 {
			startups = append(startups, v.StartupSeconds)
		}
		s.Stalls += v.Stalls
		s.Stalled += min(1, v.Stalls)
		s.Peak = max(s.Peak, v.PeakBitsPerSecond)
		s.MulticastBytes += v.MulticastBytes
		s.PatchBytes += v.PatchBytes
		s.RepairBytes += v.RepairBytes
	}
	slices.Sort(startups)
	if len(startups) > 0 {
		at := func(share float64) float64 { return startups[int(math.Ceil(share*float64(len(startups))))-1] }
		s.Startup.P50 = at(0.5)
		s.Startup.P90 = at(0.9)
		s.Startup.P99 = at(0.99)
		s.Startup.Max = at(1)
	}
	return s
}

// Print writes the summary as a human-readable table.
func (s Summary) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprintf(table, "Viewers\t%d, of whom %d got every byte\n", s.Viewers, s.Intact)
	fmt.Fprintf(table, "Stalls\t%d, among %d viewers\n", s.Stalls, s.Stalled)
	fmt.Fprintf(table, "Start-up\t50%% in %.0f ms, 90%% in %.0f ms, 99%% in %.0f ms, all in %.0f ms\n",
		1000*s.Startup.P50, 1000*s.Startup.P90, 1000*s.Startup.P99, 1000*s.Startup.Max)
	fmt.Fprintf(table, "Received\t%v by multicast, %v as patches, %v as repairs\n",
		units.Bytes(s.MulticastBytes), units.Bytes(s.PatchBytes), units.Bytes(s.RepairBytes))
	fmt.Fprintf(table, "Peak\t%v at one viewer\n", units.Rate(s.Peak))
	return table.Flush()
}
