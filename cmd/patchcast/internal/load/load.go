// Package load is a load generator. It runs many viewers in one process, using the real client package.
package load

import (
	"context"
	"errors"
	"io"
	"iter"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"patchcast/client"
	"patchcast/internal/habits"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/upstream"
)

// Arrival schedules one viewer. After is the delay from Config.Begin until the viewer starts to play Video.
type Arrival struct {
	After time.Duration
	Video video.Manifest
	Part  habits.Logged
}

// Config says how the viewers watch.
type Config struct {
	Client  *client.Client
	Options client.Options
	// Server, if set, takes the place of Client. The viewers then play over plain HTTP.
	Server *upstream.Daemon
	Begin  time.Time
	// Period, if set, has the same viewers come again at this interval, until the context ends.
	Period time.Duration
	Watch  time.Duration // how much of its video each viewer watches; default: all
	Habits habits.Kind
	Seed   uint64
	Log    *slog.Logger
}

// Viewing is the result of one viewer's playback.
type Viewing struct {
	Video   string  `json:"video"`
	Seconds float64 `json:"seconds"` // the actual arrival time, since Config.Begin
	Error   string  `json:"error,omitempty"`
	// IsCutOff means that all was well with the viewing when the load was stopped.
	IsCutOff bool `json:"cut_off,omitempty"`
	client.Report
}

// MaxViewers limits the viewers of one run, and so its memory.
const MaxViewers = 1e6

// Run starts a viewer for each arrival, and returns when all have finished. arrivals must be sorted by time.
func Run(ctx context.Context, config Config, arrivals []Arrival) Summary {
	var viewings []*Viewing
	var viewers sync.WaitGroup
	for a, acts := range config.schedule(arrivals) {
		if len(viewings) == MaxViewers || !wait.For(ctx, time.Until(config.Begin.Add(a.After))) {
			break
		}
		v := &Viewing{Video: a.Video.ID, Seconds: time.Since(config.Begin).Seconds()}
		viewings = append(viewings, v)
		viewers.Go(func() {
			play := watch
			if config.Server != nil {
				play = watchPlainly
			}
			switch err := play(ctx, config, a.Video, acts, &v.Report); {
			case err == nil:
			case ctx.Err() != nil && config.Period > 0:
				v.IsCutOff = true
			case ctx.Err() != nil:
				v.Error = err.Error()
			default:
				v.Error = err.Error()
				config.Log.Warn("a viewer failed", "video", v.Video, "error", err)
			}
		})
	}
	viewers.Wait()
	return summarise(viewings)
}

// schedule yields each arrival with what its viewer does, which is nil for one who reads straight through.
func (config Config) schedule(arrivals []Arrival) iter.Seq2[Arrival, *habits.Viewing] {
	return func(yield func(Arrival, *habits.Viewing) bool) {
		for round := 0; round == 0 || config.Period > 0 && len(arrivals) > 0; round++ {
			random := rand.New(rand.NewPCG(config.Seed, 1))
			for _, a := range arrivals {
				var acts *habits.Viewing
				if a.Part.IsKnown || config.Habits == habits.People {
					acts = new(a.Part.Viewing(config.Habits, random, a.Video.Seconds))
				}
				if a.After += time.Duration(round) * config.Period; !yield(a, acts) {
					return
				}
			}
		}
	}
}

// watch plays one video and verifies the bytes that a player would get. The client already checks each block as it
// stores it. If the whole video is played, watch also hashes the bytes that it reads back, and compares the result with
// the video's version. acts is nil for a viewer who reads straight through.
func watch(ctx context.Context, config Config, m video.Manifest, acts *habits.Viewing, report *client.Report) error {
	if acts != nil {
		config.Options.Start = units.Seconds(acts.Stretches[0].From)
	}
	viewing, err := config.Client.Play(ctx, m.ID, config.Options)
	if err != nil {
		return err
	}
	defer viewing.Close()
	defer func() { *report = viewing.Report() }()
	if acts != nil {
		_, err := acts.Play(ctx, player{viewing, m})
		return err
	}
	if part := units.Bytes(float64(m.Size) * config.Watch.Seconds() / m.Seconds); part > 0 && part < m.Size {
		_, err := io.CopyN(io.Discard, viewing, int64(part))
		return err
	}
	list, err := video.Hash(viewing, m.Size, m.BlockSize)
	if err == nil && video.VersionOf(m.BlockSize, list) != m.Version {
		err = errors.New("the bytes that were read are not those of the video")
	}
	return err
}
