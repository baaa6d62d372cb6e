package main

import (
	"context"
	"os"

	"patchcast/cmd/patchcast/internal/report"
)

type reportCommand struct {
	ID   string `arg:"" help:"The video or event, as client list shows it."`
	JSON bool   `xor:"format" help:"Print JSON, which also has the audience over time and how far people watched."`
	CSV  bool   `xor:"format" name:"csv" help:"Print the table as CSV, for a spreadsheet."`
	originFlags
}

func (c *reportCommand) Run(ctx context.Context) error {
	origin, err := c.connect()
	if err != nil {
		return err
	}
	audience, err := origin.Audience(ctx, c.ID)
	if err != nil {
		return err
	} else if c.CSV {
		return audience.WriteCSV(os.Stdout)
	}
	return show(report.Audience(audience), c.JSON)
}
