package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"patchcast/cmd/internal/cli"
	"patchcast/cmd/patchcast/internal/report"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

type rehearseCommand struct {
	Rate units.Rate `required:"" placeholder:"RATE" help:"The rate of the event, such as 4Mbps."`
	JSON bool       `help:"Print JSON, for scripts."`
	originFlags
}

func (c *rehearseCommand) Run(ctx context.Context) error {
	if c.Rate < wire.MinRehearsalRate || c.Rate > wire.MaxRehearsalRate {
		return cli.Usagef("--rate must be from %v to %v", wire.MinRehearsalRate, wire.MaxRehearsalRate)
	}
	origin, err := c.connect()
	if err != nil {
		return err
	}
	result, err := origin.Rehearse(ctx, wire.RehearsalRequest{Rate: c.Rate})
	if err != nil {
		return err
	}
	if err := show(report.Rehearsal(result), c.JSON); err != nil {
		return err
	}
	all := len(result.Sites)
	switch unwell := len(slices.DeleteFunc(result.Sites, func(v wire.Verdict) bool { return v.OK })); {
	case all == 0:
		return errors.New("no site has reported to this origin")
	case unwell > 0:
		return fmt.Errorf("%d of %d sites are not ready for the event", unwell, all)
	}
	return nil
}
