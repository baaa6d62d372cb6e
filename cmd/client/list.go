package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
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
	labels := make(map[string][]string)
	for _, v := range videos {
		labels[v.RenditionOf] = append(labels[v.RenditionOf], strings.TrimPrefix(v.ID, v.RenditionOf))
	}
	for _, v := range videos {
		if v.RenditionOf != "" {
			continue
		}
		var others string
		if len(labels[v.ID]) > 0 {
			others = "\talso " + cli.Printable(strings.Join(labels[v.ID], " "))
		}
		length := units.Clock(units.Seconds(v.Seconds).Round(time.Second))
		if v.Live {
			length += " live"
		}
		fmt.Fprintf(
			table,
			"%s\t%v\t%v\t%v%s\n",
			cli.Printable(v.ID),
			length,
			units.Bytes(v.Bytes),
			units.Rate(v.BitsPerSecond),
			others,
		)
	}
	return table.Flush()
}
