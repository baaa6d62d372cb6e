package origin

import (
	"net/http"

	"patchcast/internal/daemon"
	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/origin/internal/audience"
)

// audienceOf returns the report that r asks for. Either token may read it. A video keeps its report after it has gone.
func (o *origin) audienceOf(r *http.Request) (wire.AudienceReport, error) {
	if !daemon.HasToken(r, o.server.Secrets().PublishToken, true) {
		if err := o.server.Check(r, daemon.Operator); err != nil {
			return wire.AudienceReport{}, err
		}
	}
	id, _ := video.SplitRendition(r.URL.Query().Get("id"))
	report, isKnown := o.audience.Report(id)
	if isKnown {
		return report, nil
	}
	m, err := daemon.Find(o.sources.everything(), r.URL.Query().Get("id"))
	id, _ = video.SplitRendition(m.ID)
	report, _ = o.audience.Report(id)
	return report, err
}

func (o *origin) serveAudience(w http.ResponseWriter, r *http.Request) error {
	report, err := o.audienceOf(r)
	if err != nil {
		return err
	}
	switch r.URL.Query().Get("format") {
	case "", "json":
		return daemon.Reply(w, report)
	case "csv":
		w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		w.Header().Set("Content-Disposition", `attachment; filename="audience.csv"`)
		_ = report.WriteCSV(w) // fails only if the caller has disconnected
		return nil
	}
	return wire.Errorf(http.StatusBadRequest, "the format must be json or csv")
}

func (o *origin) serveReportPage(w http.ResponseWriter, r *http.Request) error {
	report, err := o.audienceOf(r)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy",
		"default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'")
	_ = audience.WritePage(w, report) // fails only if the caller has disconnected
	return nil
}
