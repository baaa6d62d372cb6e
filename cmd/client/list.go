package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"patchcast/cmd/internal/cli"
	"patchcast/internal/video/units"
)

type list struct {
	JSON bool `help:"Print JSON, for scripts."`
}

func (l *list) Run(ctx context.Context, root *commands) error {
	c, err := root.open(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	videos, err := c.List(ctx)
	if err != nil {
		return err
	}
	if l.JSON {
		return json.NewEncoder(os.Stdout).Encode(videos)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "ID\tLENGTH\tSIZE\tRATE")
	for _, v := range videos {
		length := clock(units.Seconds(v.Seconds).Round(time.Second))
		if v.Live {
			length += " live"
		}
		fmt.Fprintf(
			table,
			"%s\t%v\t%v\t%v\n",
			cli.Printable(v.ID),
			length,
			units.Bytes(v.Bytes),
			units.Rate(v.BitsPerSecond),
		)
	}
	return table.Flush()
}
