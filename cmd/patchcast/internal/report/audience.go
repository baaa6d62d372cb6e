package report

import (
	"fmt"
	"io"
	"text/tabwriter"

	"patchcast/cmd/internal/cli"
	"patchcast/internal/wire"
)

// Audience is what patchcast report prints.
type Audience wire.AudienceReport

// Print writes a table with a line for each site, and one for all.
func (r Audience) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	row := func(name string, a wire.Audience) {
		fmt.Fprintf(table, "%s\t%d\t%d\t%s\t%s\n", cli.Printable(name), a.Viewers, a.Peak,
			formatSeconds(float64(a.Watched)), formatSeconds(float64(a.Stalled)))
	}
	fmt.Fprint(table, "SITE\tVIEWERS\tMOST AT ONCE\tWATCHED\tSTALLED\n")
	for _, site := range r.Sites {
		row(site.Name, site.Audience)
	}
	row("All sites", r.Audience)
	return table.Flush()
}
