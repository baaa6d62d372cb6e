package report

import (
	"cmp"
	"fmt"
	"io"
	"text/tabwriter"

	"patchcast/cmd/internal/cli"
	"patchcast/internal/wire"
)

// Pins is how far the sites have come with the pinned videos.
type Pins []wire.PinStatus

// Print writes a table with a line for each pin, and for each site that has yet to finish it.
func (pins Pins) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	if len(pins) > 0 {
		fmt.Fprint(table, "\nPINNED\tSITE\tHELD\tSTATE\n")
	}
	for _, pin := range pins {
		fmt.Fprintf(table, "%s, %v\t\t\tdone at %d of %d sites\n", cli.Printable(pin.ID), pin.Size, pin.Done, pin.Sites)
		for _, site := range pin.Unfinished {
			state := "filling"
			if site.WaitsFor != "" {
				state = "waits for " + string(site.WaitsFor)
			}
			state = cli.Printable(cmp.Or(site.Problem, state))
			fmt.Fprintf(table, "\t%s\t%v\t%s\n", cli.Printable(site.Site), site.Held, state)
		}
		if rest := pin.Sites - pin.Done - len(pin.Unfinished); rest > 0 {
			fmt.Fprintf(table, "\tand %d more\t\t\n", rest)
		}
	}
	return table.Flush()
}
