package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"patchcast/client"
	"patchcast/cmd/internal/cli"
	"patchcast/cmd/patchcast/internal/load"
	"patchcast/cmd/patchcast/internal/workload"
	"patchcast/internal/habits"
	"patchcast/internal/video"
	"patchcast/internal/video/clip"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/upstream"
)

type loadCommand struct {
	cli.Connection
	Viewers     int           `placeholder:"N" help:"How many viewers come. Default: 60, unless there is a --duration."`
	Duration    time.Duration `placeholder:"DUR" help:"For how long viewers come."`
	Demand      float64       `default:"60" placeholder:"F" help:"Viewers a minute (${default})."`
	Zipf        float64       `default:"0.271" placeholder:"F" help:"Video i is wanted in proportion to 1/i^(1-F) (${default})."`
	Seed        uint64        `default:"1" placeholder:"N" help:"The same seed gives the same viewers, or the same library (${default})."`
	Watch       time.Duration `placeholder:"DUR" help:"Viewers leave after this much. Default: they watch to the end."`
	Habits      habits.Kind   `type:"name" default:"paper" placeholder:"NAME" help:"How viewers watch: paper (from start to end), or people (who seek, pause, hurry and leave) (${default})."`
	NoMulticast bool          `help:"Use unicast only."`
	NoClient    bool          `help:"Play by plain HTTP ranges, so that --proxy may be any HTTP cache in front of an origin."`
	Every       time.Duration `placeholder:"DUR" help:"The same viewers come again at this interval, until the command is stopped."`
	Begin       float64       `placeholder:"TIME" help:"Count times from this Unix time, so that several processes keep step. Default: now."`
	JSON        bool          `help:"Print JSON, for scripts."`

	Log        string              `group:"Viewers from a log" placeholder:"FILE" help:"CSV of time, site and video, and optionally start and watched in seconds, in place of random viewers."`
	Site       string              `group:"Viewers from a log" placeholder:"NAME" help:"Play only this site's requests."`
	TimeFormat workload.TimeFormat `group:"Viewers from a log" placeholder:"NAME" help:"As for plan."`

	MakeLibrary string        `group:"A library" placeholder:"DIR" help:"Run no viewers, and write playable videos into this folder."`
	Videos      int           `group:"A library" default:"10" placeholder:"N" help:"How many (${default})."`
	Length      time.Duration `group:"A library" default:"60s" placeholder:"DUR" help:"The length of each (${default})."`
	Bitrate     units.Rate    `group:"A library" default:"2Mbps" placeholder:"RATE" help:"The rate of each, 400kbps at least (${default})."`
}

// Validate checks the flags that need no file or network.
func (l *loadCommand) Validate() error {
	switch {
	case l.MakeLibrary != "" && (l.Videos == 0 || l.Length < time.Second || l.Bitrate < clip.MinRate):
		return errors.New("a library needs --videos above 0, a --length of a second and a --bitrate of 400kbps")
	case l.Log != "" && (l.Viewers > 0 || l.Duration > 0):
		return errors.New("--log has the viewers, so --viewers and --duration contradict it")
	case l.Watch > 0 && l.Habits != habits.Paper:
		return errors.New("--watch and --habits contradict each other: people decide for themselves when to leave")
	case l.Log == "" && l.Site != "":
		return errors.New("--site is for a --log")
	case l.Demand <= 0 || l.Zipf < -10 || l.Zipf > 1:
		return errors.New("--demand must be above 0, and --zipf from -10 to 1")
	case l.Viewers > load.MaxViewers || l.Viewers == 0 && l.Demand*l.Duration.Minutes() > load.MaxViewers:
		return errors.New("that is over a million viewers: give fewer, or use simulate")
	}
	return nil
}

func (l *loadCommand) Run(ctx context.Context) error {
	if l.MakeLibrary != "" {
		return load.MakeLibrary(ctx, l.MakeLibrary, l.Videos, clip.Clip{
			Length: l.Length,
			Rate:   l.Bitrate,
			Seed:   l.Seed << 32,
		})
	}
	log := cli.Log(slog.LevelWarn)
	config, err := l.Locate(ctx, "proxy", os.Stderr)
	if err != nil {
		return err
	}
	proxy, err := upstream.New(config)
	if err != nil {
		return err
	}
	videos, err := proxy.Videos(ctx)
	if err != nil {
		return err
	}
	arrivals, err := l.arrivals(videos)
	if err != nil {
		return err
	}
	if n := len(arrivals); l.Every > 0 && n > 0 && arrivals[n-1].After > l.Every {
		return cli.Usagef("--every is %v, and the last viewer comes after %v", l.Every, arrivals[n-1].After)
	}
	c, err := client.New(client.Config{Proxy: config.URL, Token: config.Token, TLS: config.TLS, Log: log})
	if err != nil {
		return err
	}
	defer c.Close()
	begin := time.Now()
	if l.Begin > 0 {
		begin = begin.Add(units.Seconds(l.Begin - float64(begin.UnixNano())/1e9))
	}
	run := load.Config{
		Client:  c,
		Options: client.Options{NoMulticast: l.NoMulticast},
		Begin:   begin,
		Period:  l.Every,
		Watch:   l.Watch,
		Habits:  l.Habits,
		Seed:    l.Seed,
		Log:     log,
	}
	if l.NoClient {
		run.Server = proxy
	}
	summary := load.Run(ctx, run, arrivals)
	if err := show(summary, l.JSON); err != nil {
		return err
	}
	if ctx.Err() != nil && l.Every == 0 {
		return ctx.Err()
	}
	if summary.Intact < summary.Viewers {
		return fmt.Errorf(
			"%d of %d viewers did not get every byte, for the causes above",
			summary.Viewers-summary.Intact,
			summary.Viewers,
		)
	}
	return nil
}

func (l *loadCommand) arrivals(videos []video.Manifest) ([]load.Arrival, error) {
	videos = slices.DeleteFunc(videos, func(m video.Manifest) bool { return m.Live })
	switch {
	case len(videos) == 0:
		return nil, errors.New("the library is empty: make one with --make-library, and give it to the origin")
	case l.Log != "":
		log, err := workload.ReadLog(l.Log, l.TimeFormat)
		if err != nil {
			return nil, err
		}
		return load.Logged(video.NewCatalog(videos), log, l.Site)
	case l.Viewers == 0 && l.Duration == 0:
		l.Viewers = 60
	}
	return load.Poisson(videos, l.Demand, l.Zipf, l.Viewers, l.Duration, l.Seed), nil
}
