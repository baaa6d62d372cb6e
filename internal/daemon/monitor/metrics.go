package monitor

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"patchcast/internal/daemon"
	"patchcast/internal/wire"
)

func handleMetrics[S Status](server *daemon.Server, status func() S) {
	liveHeap := collectors.GoRuntimeMetricsRule{Matcher: regexp.MustCompile("^/gc/heap/live:bytes$")}
	registry := prometheus.NewRegistry()
	prefixed := prometheus.WrapRegistererWithPrefix("patchcast_", registry)
	// Register the Go and process metrics twice: stock dashboards use the standard names, and existing dashboards may
	// use the names with the patchcast_ prefix.
	for _, to := range []prometheus.Registerer{registry, prefixed} {
		to.MustRegister(
			collectors.NewGoCollector(collectors.WithGoCollectorRuntimeMetrics(liveHeap)),
			collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		)
	}
	prefixed.MustRegister(
		collector(func(m metrics) {
			switch s := any(status()).(type) {
			case wire.OriginStatus:
				m.origin(s)
			case wire.ProxyStatus:
				m.proxy(s)
			}
		}),
	)
	handler := promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true})
	server.HandleFor(daemon.Operator, "GET /metrics", func(w http.ResponseWriter, r *http.Request) error {
		handler.ServeHTTP(w, r)
		return nil
	})
}

type collector func(metrics)

func (collector) Describe(chan<- *prometheus.Desc)      {}
func (c collector) Collect(to chan<- prometheus.Metric) { c(to) }

// metrics is the channel to which a scrape's metrics are sent. No label names a viewer, and the status limits the
// sites and videos, so the cardinality is bounded.
type metrics chan<- prometheus.Metric

func (m metrics) gauge(name, help string, value float64) {
	m <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, value)
}

func (m metrics) counter(name, help string, value float64) {
	m <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.CounterValue, value)
}

func (m metrics) byKind(name, help string, values map[string]float64) {
	desc := prometheus.NewDesc(name, help, []string{"kind"}, nil)
	for kind, value := range values {
		m <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, value, kind)
	}
}

// labelled emits a gauge for one site or video, as label says.
func (m metrics) labelled(label, of, name, help string, value float64) {
	desc := prometheus.NewDesc(label+"_"+name, help, []string{label}, nil)
	m <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, strings.ToValidUTF8(of, "\uFFFD"))
}

func (m metrics) people(label, of string, people wire.Watching) {
	m.labelled(label, of, "people_watching", "People whose picture should be moving now.", float64(people.Watching))
	m.labelled(label, of, "people_stalling", "Those among them who are waiting for it.", float64(people.Stalling))
}

func (m metrics) common(s wire.Status) {
	labels := prometheus.Labels{"role": s.Role, "version": s.Version, "scheme": string(s.Scheme)}
	build := prometheus.NewDesc("build_info", "What is running.", nil, labels)
	m <- prometheus.MustNewConstMetric(build, prometheus.GaugeValue, 1)
	m.gauge("videos", "Videos on offer.", float64(s.Videos))
	m.gauge("streams", "Multicast streams that are running.", float64(s.Streams))
	m.gauge("viewers", "Viewers who hold a lease.", float64(s.Viewers))
	m.gauge("people_watching", "People whose picture should be moving now.", float64(s.People.Watching))
	m.gauge("people_stalling", "Those among them who are waiting for it.", float64(s.People.Stalling))
	m.byKind(
		"sent_bytes_total",
		"Video sent.",
		map[string]float64{"multicast": float64(s.Sent.Multicast), "unicast": float64(s.Sent.Unicast)},
	)
	m.gauge("receivers_unreached",
		"Receivers that get little by multicast and play by unicast. Run patchcast doctor on their hosts.",
		float64(s.Unreached.Count))
	m.counter("parity_bytes_total", "Parity among the multicast.", float64(s.Sent.Parity))
	m.counter("plain_unicast_bytes_total", "What plain unicast would have sent for the same viewers.", float64(s.Plain))
	m.byKind("tier_bytes_total", "What has crossed the WAN and the LANs for the same viewers.",
		map[string]float64{"wan": float64(s.WANBytes), "lan": float64(s.LANBytes)})
	m.byKind("receivers_bytes_total", "What receivers got of the streams, and what they had to repair.",
		map[string]float64{"multicast": float64(s.Receivers.Multicast), "repair": float64(s.Receivers.Repair)})
}

func (m metrics) origin(s wire.OriginStatus) {
	m.common(s.Status)
	m.gauge("proxies", "Proxies that report.", float64(len(s.Proxies)))
	m.gauge("proxies_away", "Proxies that have stopped reporting within the last day.", float64(len(s.Away)))
	m.gauge("library_skipped", "Files and folders of the library that are not on offer.", float64(s.SkippedCount))
	m.gauge("library_absent", "Videos whose files have gone within the last day.", float64(s.Absent))
	m.gauge("events", "Live events that are awaited or under way.", float64(len(s.Events)))
	m.gauge("plan_number", "The number of the plan. Zero is the even split of a cold start.", float64(s.Plan))
	const siteUp = "Whether the site's proxy reports."
	for _, site := range s.Proxies {
		m.labelled("site", site.Name, "up", siteUp, 1)
		m.people("site", site.Name, site.People)
	}
	for _, site := range s.Away {
		m.labelled("site", site.Name, "up", siteUp, 0)
	}
	for _, watched := range s.Watched {
		m.people("video", watched.ID, watched.Watching)
	}
	if s.Cost != nil {
		m.gauge("predicted_cost_streams", "The model's cost for the prefixes that the proxies hold.", s.Cost.Predicted)
		m.gauge("measured_cost_streams", "The cost between the last two replans.", s.Cost.Measured)
	}
}

func (m metrics) proxy(s wire.ProxyStatus) {
	m.common(s.Status)
	m.gauge("origin_up", "Whether the origin answered the last report.", oneIf(s.OriginUp))
	m.gauge("on_standby", "Whether a standby has taken the origin's place.", oneIf(s.Standby() != ""))
	failing := slices.ContainsFunc(s.Origins, func(o wire.OriginUse) bool { return o.Problem != "" })
	failing = failing || s.OriginProblem != ""
	m.gauge("origin_failing", "Whether the origin or any standby has a problem.", oneIf(failing))
	m.gauge("cache_size_bytes", "The cache's size on disk, without its spool.", float64(s.CacheSize))
	m.gauge("cache_used_bytes", "What it takes.", float64(s.CacheUsed))
	m.gauge("spool_used_bytes", "What the cache takes on disk beyond its size.", float64(s.SpoolUsed))
	m.gauge("memory_used_bytes", "What the block cache holds.", float64(s.MemoryUsed))
	m.byKind(
		"received_bytes_total",
		"Video from the origin.",
		map[string]float64{
			"multicast": float64(s.Received.Multicast),
			"unicast":   float64(s.Received.Unicast),
			"fill":      float64(s.Received.Fill),
		},
	)
	m.wan(s.WAN)
	m.counter("dropped_datagrams_total", "Datagrams lost to a full receive buffer.", float64(s.Received.Dropped))
}

// wan emits the WAN metrics. Rates are in bytes per second, following the Prometheus convention.
func (m metrics) wan(w wire.WAN) {
	m.gauge("wan_budget_bytes_per_second", "The most that the site takes from the WAN, or 0.", float64(w.Budget)/8)
	m.gauge("wan_budget_learned", "Whether that was learned, and not told.", oneIf(w.Learned))
	m.gauge("wan_used_bytes_per_second", "What it takes, with headers.", float64(w.Used)/8)
	m.gauge("wan_claimed_bytes_per_second", "What the viewers need.", float64(w.Claimed)/8)
	m.gauge("wan_loss_ratio", "The share of the origin's multicast that was lost in about the last second.", w.Loss)
	m.gauge("wan_round_trip_seconds", "The round trip to the origin, with the queues empty.", float64(w.RoundTrip))
	m.gauge("wan_left_groups", "Whether some of the origin's groups were left for lack of room.", oneIf(w.LeftGroups))
	m.gauge("wan_short_seconds", "How long the link has brought less than the site needs, or 0.", float64(w.ShortFor))
	m.gauge("wan_waiting_viewers", "Viewers whose video has run out for that reason.", float64(w.WaitingCount))
	m.byKind("turned_away_total", "Viewers who were refused, and who were made to wait, for a full link.",
		map[string]float64{"refused": float64(w.Refused), "stopped": float64(w.Stopped)})
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
