package audience

import (
	_ "embed" // for the page
	"fmt"
	"html/template"
	"io"
	"time"

	"patchcast/internal/wire"
)

var (
	//go:embed page.html
	markup string
	funcs  = template.FuncMap{"clock": clock, "stalled": stalledShare}
	page   = template.Must(template.New("").Funcs(funcs).Parse(markup))
)

type pageView struct {
	wire.AudienceReport
	From, To       string
	OverTime, Upto []bar
}

// bar is a column of a chart that is 100 wide and 100 high. Alarm is the height of its part that stands out.
type bar struct{ X, Width, Height, Alarm float64 }

// WritePage writes a report as a web page.
func WritePage(w io.Writer, report wire.AudienceReport) error {
	view := pageView{AudienceReport: report}
	height := func(n, of int64) float64 { return 100 * float64(n) / float64(max(1, n, of)) }
	if points, step := report.Timeline.Points, report.Timeline.Step.Duration(); len(points) > 0 {
		const layout = "2 Jan 2006 15:04 MST"
		from, to := points[0].Time, points[len(points)-1].Time.Add(step)
		view.From, view.To = from.Local().Format(layout), to.Local().Format(layout)
		width := func(d time.Duration) float64 { return 100 * float64(d) / float64(to.Sub(from)) }
		for _, p := range points {
			const thinnest = 0.2
			view.OverTime = append(view.OverTime, bar{
				X: min(width(p.Time.Sub(from)), 100-thinnest), Width: max(width(step), thinnest),
				Height: height(int64(p.Watching.Watching), int64(report.Peak)),
				Alarm:  height(int64(p.Stalling), int64(report.Peak)),
			})
		}
	}
	if report.Reached != [wire.Parts]int64{} {
		const width = 100.0 / wire.Parts
		for i, n := range report.Reached {
			column := bar{X: float64(i) * width, Width: 0.9 * width, Height: height(n, report.Viewers)}
			view.Upto = append(view.Upto, column)
		}
	}
	return page.Execute(w, view)
}

func clock(s wire.Seconds) string {
	n := int64(s + 0.5)
	return fmt.Sprintf("%d:%02d:%02d", n/3600, n/60%60, n%60)
}

func stalledShare(s wire.Spent) string {
	return fmt.Sprintf("%.1f%%", 100*s.Stalled/max(1, s.Watched+s.Stalled))
}
