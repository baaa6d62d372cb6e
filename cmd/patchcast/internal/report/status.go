package report

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"patchcast/cmd/internal/cli"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Origin is what patchcast status prints for an origin.
type Origin wire.OriginStatus

// Proxy is what patchcast status prints for a proxy.
type Proxy wire.ProxyStatus

func printCommon(w io.Writer, name string, s wire.Status) {
	fmt.Fprintf(
		w,
		"Daemon\t%s, version %s, up %s\n",
		cli.Printable(name),
		cli.Printable(s.Version),
		formatSeconds(float64(s.Uptime)),
	)
	fmt.Fprintf(
		w,
		"Now\t%s, %s, %s, scheme %s\n",
		pluralise(s.Viewers, "viewer"),
		pluralise(s.Streams, "stream"),
		pluralise(s.Videos, "video"),
		cli.Printable(string(s.Scheme)),
	)
	fmt.Fprintf(w, "Sent\t%v by multicast, %v by unicast\n", s.Sent.Multicast, s.Sent.Unicast)
	if s.WANBytes+s.LANBytes > 0 || s.Plain == 0 { // an older daemon does not report the tiers
		fmt.Fprintf(w, "Saved\t%s on the WAN and %s on the LAN, of the %v that plain unicast would send on each\n",
			saved(s.WANBytes, s.Plain), saved(s.LANBytes, s.Plain), s.Plain)
	}
	fmt.Fprintf(w, "Loss\t%.1f%%, with %v repaired\n", 100*s.Receivers.Loss(), s.Receivers.Repair)
	if s.Unreached.Count > 0 {
		fmt.Fprintf(w, "Unreached\t%d receivers get little by multicast, such as %s: run patchcast doctor there\n",
			s.Unreached.Count, cli.Printable(strings.Join(s.Unreached.Who, ", ")))
	}
}

func saved(sent, plain units.Bytes) string {
	if sent >= plain {
		return "nothing"
	}
	return fmt.Sprintf("%.0f%%", 100*(1-float64(sent)/float64(plain)))
}

// Print writes the proxy's status as a human-readable table.
func (s Proxy) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	printCommon(table, "proxy "+s.Name, s.Status)
	fmt.Fprintf(table, "Cache\t%v of %v on disk, %v in memory\n", s.CacheUsed, s.CacheSize, s.MemoryUsed)
	fmt.Fprintf(table, "Spool\t%v more on disk\n", s.SpoolUsed)
	origin := "reachable"
	if !s.OriginUp {
		origin = "AWAY"
	}
	fmt.Fprintf(
		table,
		"Origin\t%s: %v by multicast, %v by unicast, %v to fill the cache\n",
		origin,
		s.Received.Multicast,
		s.Received.Unicast,
		s.Received.Fill,
	)
	if s.OriginProblem != "" {
		fmt.Fprintf(table, "\t%s\n", cli.Printable(s.OriginProblem))
	}
	for _, o := range s.Origins {
		state := "ready"
		if o.InUse {
			state = "in use"
		}
		fmt.Fprintf(table, "\t%s: %s\n", cli.Printable(o.URL), cli.Printable(cmp.Or(o.Problem, state)))
	}
	fmt.Fprintf(table, "Link\t%s, %v claimed, %.1f%% lost\n", linkUse(&s.WAN), s.WAN.Claimed, 100*s.WAN.Loss)
	if s.WAN.LeftGroups {
		fmt.Fprint(table, "\tthe site has left some of the origin's groups, and fetches by unicast for now\n")
	}
	for _, w := range s.WAN.Waiting {
		who, video := cli.Printable(w.Who), cli.Printable(w.Video)
		fmt.Fprintf(table, "\t%s has waited %s for %s\n", who, formatSeconds(float64(w.For)), video)
	}
	fmt.Fprintf(table, "Turned away\t%d viewers refused, %d made to wait\n", s.WAN.Refused, s.WAN.Stopped)
	for _, t := range s.TurnedAway {
		what := "refused"
		if t.Stopped {
			what = "stopped"
		}
		who, video := cli.Printable(t.Who), cli.Printable(t.Video)
		fmt.Fprintf(table, "\t%s ago: %s, %s, %s\n", formatSeconds(float64(t.Ago)), who, video, what)
	}
	return table.Flush()
}

func pluralise(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func linkUse(w *wire.WAN) string {
	switch {
	case w == nil:
		return "not reported"
	case w.ShortFor > 0:
		return fmt.Sprintf("SHORT for %s: it carries %v, with %s waiting",
			formatSeconds(float64(w.ShortFor)), w.Used, pluralise(w.WaitingCount, "viewer"))
	case w.Budget == 0:
		return fmt.Sprintf("%v in use, no limit found", w.Used)
	case w.Learned:
		return fmt.Sprintf("%v of a measured capacity of %v", w.Used, w.Budget)
	default:
		return fmt.Sprintf("%v of a budget of %v", w.Used, w.Budget)
	}
}

// Print writes the origin's status as human-readable tables.
func (s Origin) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	printCommon(table, "origin", s.Status)
	if s.StateError != "" {
		fmt.Fprintf(table, "State\t%s\n", cli.Printable(s.StateError))
	}
	plan := fmt.Sprint("number ", s.Plan)
	if s.Plan == 0 {
		plan = "none yet for sharing out the caches"
	}
	fmt.Fprint(table, "Plan\t", plan)
	if s.Cost != nil {
		fmt.Fprintf(
			table,
			"; the cost is %s streams, against %s predicted for what the proxies hold",
			formatNumber(s.Cost.Measured),
			formatNumber(s.Cost.Predicted),
		)
	}
	fmt.Fprint(table, "\n\nSITE\tVIEWERS\tSENT ON LAN\tLAN LOSS\tCACHE SIZE\tTURNED AWAY\tLINK\n")
	for _, site := range s.Proxies {
		var turnedAway int64
		if site.WAN != nil {
			turnedAway = site.WAN.Refused
		}
		fmt.Fprintf(
			table,
			"%s\t%d\t%v\t%.1f%%\t%v\t%d\t%s\n",
			cli.Printable(site.Name),
			site.Viewers,
			site.Sent.Total(),
			100*site.Receivers.Loss(),
			site.Capacity,
			turnedAway,
			linkUse(site.WAN),
		)
	}
	for _, site := range s.Proxies {
		if site.PlanProblem != "" {
			fmt.Fprintf(table, "\n%s\n", cli.Printable(site.PlanProblem))
		}
	}
	for _, site := range s.Away {
		fmt.Fprintf(table, "%s\tAWAY for %s\n", cli.Printable(site.Name), formatSeconds(float64(site.Silent)))
	}
	printEvents(table, s.Events)
	if err := Pins(s.Pins).Print(table); err != nil {
		return err
	}
	if len(s.Withdrawn) > 0 {
		fmt.Fprintf(table, "\nWithdrawn: %s\n", cli.Printable(strings.Join(s.Withdrawn, ", ")))
	}
	printFiles(table, "SKIPPED", s.Skipped, s.SkippedCount)
	printFiles(table, "OFFERED WITH A DEFECT", s.Defective, len(s.Defective))
	return table.Flush()
}

func printEvents(w io.Writer, events []wire.Event) {
	if len(events) > 0 {
		fmt.Fprint(w, "\nEVENT\tLENGTH\tRECORDED\tRECEIVING\tSTATE\n")
	}
	for _, e := range events {
		state := "waits for its publisher"
		if e.Publisher != "" {
			state = "live from " + e.Publisher
		}
		if len(e.Standbys) > 0 {
			state += ", with " + strings.Join(e.Standbys, " and ") + " standing by"
		}
		format := cmp.Or(e.Sound, "no sound")
		if e.Picture != "" {
			format = fmt.Sprintf("%s %dx%d, %s, keyframes %.1f s apart",
				e.Picture, e.Width, e.Height, format, e.KeyInterval)
		}
		if e.Rate > 0 {
			format += ", " + e.Rate.String()
		}
		fmt.Fprintf(w, "%s\t%s\t%v\t%s\t%s\n", cli.Printable(e.ID), formatSeconds(e.Seconds), e.Recorded,
			cli.Printable(format), cli.Printable(cmp.Or(e.Problem, state)))
	}
	for _, e := range events {
		for _, warning := range e.Warnings {
			fmt.Fprintf(w, "%s: %s\n", cli.Printable(e.ID), cli.Printable(warning))
		}
	}
}

func printFiles(w io.Writer, title string, files []wire.Skipped, count int) {
	const maxListed = 50
	if count == 0 {
		return
	}
	fmt.Fprintf(w, "\n%s\tREASON\n", title)
	for _, f := range files[:min(len(files), maxListed)] {
		fmt.Fprintf(w, "%s\t%s\n", cli.Printable(f.Path), cli.Printable(f.Reason))
	}
	if count > maxListed {
		fmt.Fprintf(w, "and %d more\t--json lists the first thousand\n", count-maxListed)
	}
}
