package report

import (
	"fmt"
	"io"
	"text/tabwriter"

	"patchcast/cmd/internal/cli"
	"patchcast/internal/wire"
)

// Rehearsal is what patchcast rehearse prints.
type Rehearsal wire.Rehearsed

// Print writes a line for each site.
func (r Rehearsal) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	for _, site := range r.Sites {
		state := "NOT READY"
		if site.OK {
			state = "ready"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", cli.Printable(site.Name), state, cli.Printable(site.Reason))
	}
	return table.Flush()
}
