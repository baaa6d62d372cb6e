package wire

import (
	"encoding/csv"
	"fmt"
	"io"
	"strings"
)

// WriteCSV writes a row for each site, and then one for all, whose site is empty.
func (r AudienceReport) WriteCSV(w io.Writer) error {
	row := func(site string, a Audience) []string {
		return []string{
			asText(r.ID), asText(site), fmt.Sprint(a.Viewers), fmt.Sprint(a.Peak),
			fmt.Sprintf("%.1f", a.Watched), fmt.Sprintf("%.1f", a.Stalled),
		}
	}
	rows := [][]string{{"video", "site", "viewers", "peak_viewers", "watched_seconds", "stalled_seconds"}}
	for _, site := range r.Sites {
		rows = append(rows, row(site.Name, site.Audience))
	}
	return csv.NewWriter(w).WriteAll(append(rows, row("", r.Audience)))
}

// asText puts an apostrophe before a name that a spreadsheet would take for a formula.
func asText(name string) string {
	if strings.IndexAny(strings.TrimSpace(name), "=+-@") == 0 {
		return "'" + name
	}
	return name
}
