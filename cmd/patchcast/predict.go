package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"patchcast/allocation"
	"patchcast/cmd/internal/cli"
	"patchcast/cmd/patchcast/internal/simulate"
	"patchcast/cmd/patchcast/internal/simulate/stepwise"
	"patchcast/cmd/patchcast/internal/workload"
	"patchcast/internal/disk"
	"patchcast/internal/habits"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

type predictCommand struct {
	Log       string         `required:"" placeholder:"FILE" help:"The requests, as CSV of time, site and video."`
	Manifests string         `required:"" placeholder:"FILE" help:"What a daemon answers to /v1/videos."`
	Status    []string       `required:"" xor:"sites" sep:"none" placeholder:"FILE" help:"What a proxy answers to /v1/status. Give one for each."`
	LRU       *units.Bytes   `required:"" xor:"sites" placeholder:"SIZE" help:"Each site of the log has a plain cache of this size, and no proxy."`
	Threshold *time.Duration `placeholder:"DUR" help:"As the origin was given it. Default: the best for the log's demand."`
	Plain     bool           `help:"Every viewer uses unicast only."`
	Loop      bool           `help:"The origin's control loop is on."`
	Habits    habits.Kind    `type:"name" default:"paper" placeholder:"NAME" help:"How viewers watch: paper or people (${default})."`
	From      time.Duration  `placeholder:"DUR" help:"Count what is sent from this long after the first request."`
	For       time.Duration  `placeholder:"DUR" help:"Count what is sent for this long. Default: until the last viewer has left."`
	cli.Model
}

// window returns the time in which traffic is counted.
func (c *predictCommand) window() stepwise.Window {
	if c.For == 0 {
		return stepwise.Window{}
	}
	return stepwise.Window{From: c.From.Seconds(), Until: c.From.Seconds() + c.For.Seconds()}
}

// Validate checks the flags that need no file.
func (c *predictCommand) Validate() error {
	if c.From > 0 && c.For == 0 {
		return errors.New("--from needs --for")
	}
	return nil
}

func (c *predictCommand) Run(ctx context.Context) error {
	model, err := c.Parse()
	if err != nil {
		return err
	}
	problem := allocation.Problem{Model: model}
	d := simulate.Deployment{
		Threshold: c.Threshold, Plain: c.Plain, LRU: c.LRU != nil, HasLoop: c.Loop, Habits: c.Habits,
		Counted: c.window(),
	}
	d.Videos, err = disk.ReadJSON[[]video.Manifest](c.Manifests)
	if err != nil {
		return fmt.Errorf("--manifests: %w", err)
	}
	d.Prefixes = make([][]units.Bytes, len(d.Videos))
	for _, m := range d.Videos {
		if err := m.Validate(); err != nil {
			return fmt.Errorf("--manifests: %w", err)
		}
		problem.Videos = append(problem.Videos, allocation.Video{
			ID:            m.ID,
			Seconds:       m.Length().Seconds(),
			BitsPerSecond: float64(m.Rate),
			Watching:      c.Habits.Watching(),
		})
	}
	addSite := func(proxy allocation.Proxy, prefixes map[string]units.Bytes) {
		problem.Proxies = append(problem.Proxies, proxy)
		for i, m := range d.Videos {
			d.Prefixes[i] = append(d.Prefixes[i], m.RoundDown(prefixes[m.ID]))
		}
	}
	for _, path := range c.Status {
		status, err := disk.ReadJSON[wire.ProxyStatus](path)
		if err != nil {
			return fmt.Errorf("--status: %w", err)
		}
		addSite(allocation.Proxy{Name: status.Name}, status.PrefixBytes)
	}
	log, err := workload.ReadLog(c.Log, "")
	if err != nil {
		return err
	}
	if c.LRU != nil {
		logged, err := log.Library(workload.Paper{})
		if err != nil {
			return err
		}
		for _, site := range logged.Proxies {
			addSite(allocation.Proxy{Name: site.Name, CacheBytes: float64(*c.LRU)}, nil)
		}
	}
	problem, requests, err := log.Apply(problem, c.Habits)
	if err != nil {
		return err
	}
	prediction, err := simulate.Predict(ctx, problem, d, requests)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(prediction)
}
