package main

import (
	"context"
	"fmt"
	"time"

	"patchcast/cmd/internal/cli"
	"patchcast/cmd/patchcast/internal/report"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

// originFlags are the flags that select an origin.
type originFlags struct {
	Origin string `default:"http://127.0.0.1:8400" placeholder:"URL" help:"The origin (${default})."`
	cli.Caller
}

func (f originFlags) connect() (*upstream.Daemon, error) {
	config, err := f.Config("origin", f.Origin)
	if err != nil {
		return nil, err
	}
	config.Timeout = wire.RehearsalTimeout // no command takes longer
	return upstream.New(config)
}

// order holds what every order has: a video, and the origin that is to carry it out.
type order struct {
	ID string `arg:"" help:"The video, as client list shows it."`
	originFlags
}

// give sends a command, and prints the outcome, in which %s stands for the video.
func (o order) give(ctx context.Context, command wire.Command, outcome string) error {
	origin, err := o.connect()
	if err != nil {
		return err
	}
	command.ID = o.ID
	status, err := origin.Command(ctx, command)
	if err != nil {
		return err
	}
	fmt.Printf(outcome+"\n", cli.Printable(o.ID))
	return show(report.Pins(status.Pins), false)
}

type pinCommand struct {
	order
	Site  []string `sep:"none" placeholder:"NAME" help:"A site that is to hold it. May be repeated. Default: every site."`
	Hours string   `placeholder:"FROM-TO" help:"Fetch it only in these hours by the origin's clock, such as 22:00-06:00."`
}

func (c *pinCommand) Run(ctx context.Context) error {
	if _, err := wire.Hours(c.Hours).Include(time.Now()); err != nil {
		return cli.Usagef("--hours: %v", err)
	}
	command := wire.Command{Verb: wire.Pin, Sites: c.Site, Hours: wire.Hours(c.Hours)}
	return c.give(ctx, command, "%s is pinned. To follow the sites' progress, run patchcast status on the origin.")
}

type unpinCommand struct {
	order
	Site []string `sep:"none" placeholder:"NAME" help:"A site that need not hold it. May be repeated. Default: every site."`
}

func (c *unpinCommand) Run(ctx context.Context) error {
	command := wire.Command{Verb: wire.Unpin, Sites: c.Site}
	return c.give(ctx, command, "%s is unpinned, and stays only while there is room.")
}

type withdrawCommand struct{ order }

func (c *withdrawCommand) Run(ctx context.Context) error {
	return c.give(ctx, wire.Command{Verb: wire.Withdraw}, "%s is withdrawn. Its file is untouched.")
}

type restoreCommand struct{ order }

func (c *restoreCommand) Run(ctx context.Context) error {
	return c.give(ctx, wire.Command{Verb: wire.Restore}, "%s is offered again.")
}
