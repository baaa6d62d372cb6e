package relay

import (
	"context"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/wire/upstream"
)

// Fill takes a pinned video from a cycle that the origin has opened for the sites, and passes it only to the disk. It
// returns when the stream has ended, or once no other site shares it. The caller fetches what the disk then lacks.
func Fill(ctx context.Context, config Config, lease *upstream.Lease) error {
	c := lease.CycleSchedule(config.Video, lease.Granted).Filling()
	pace := c.Local(time.Now())
	config.isFill = true
	r, s := forCycle(config, c, pace, lease)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		defer stop()
		settled, ends := c.Opened.Add(schedule.FillGathering), pace.End().Add(maxBehind)
		for now := time.Now(); now.Before(ends) && wait.For(ctx, video.InHand/4); now = time.Now() {
			if lease.IsAlone() && now.After(settled) || s.window.DiskReach(0) >= config.Video.Size {
				return
			}
			s.advance(pace.Next(now.Add(-maxBehind)).Offset())
		}
	}()
	return r.Run(ctx)
}
