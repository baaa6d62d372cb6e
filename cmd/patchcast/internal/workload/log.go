package workload

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"patchcast/allocation"
	"patchcast/cmd/patchcast/internal/simulate"
	"patchcast/internal/disk/textfile"
	"patchcast/internal/habits"
)

// Limits on a log. maxReplayed is lower than maxRows, because a log that is replayed keeps every request in memory.
const (
	maxLog      = 1 << 30
	maxLine     = 64 << 10
	maxRows     = 20_000_000
	maxReplayed = 5_000_000
	maxPairs    = 10_000_000 // distinct pairs of a site and a video
	maxName     = 4096
)

// Log is a log of requests.
type Log struct {
	Requests []Request // sorted by time; nil if the log was read by CountLog
	// Seconds is the period that the log covers: from its first request to its last, plus one mean interval between
	// requests.
	Seconds  float64
	HasParts bool    // some row says where its viewer began, or how long they watched
	counts   []count // in order of first appearance
	path     string
}

// Request is a row of a log.
type Request struct {
	Seconds     float64 // since the log's earliest request
	Site, Video string
	Part        habits.Logged
	line        int
}

// count is the number of requests for one video at one site.
type count struct {
	Request         // the first such request in the file
	n               int
	parts           []habits.Logged // of the requests that have one
	latestStart     float64
	latestStartLine int
}

func (c *count) add(part habits.Logged, line int) {
	c.n++
	if part.IsKnown {
		c.parts = append(c.parts, part)
	}
	if part.Start > c.latestStart {
		c.latestStart, c.latestStartLine = part.Start, line
	}
}

// ReadLog reads a CSV file of time, site and video, and optionally start and watched. If format is empty, the time
// format is detected automatically.
func ReadLog(path string, format TimeFormat) (*Log, error) { return openLog(path, format, true) }

// CountLog is like ReadLog, but keeps only the request counts. Its memory use grows with the number of sites and
// videos, and with the rows only if they have a start or a time watched.
func CountLog(path string, format TimeFormat) (*Log, error) { return openLog(path, format, false) }

func openLog(path string, format TimeFormat, keepRows bool) (*Log, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() > maxLog {
		return nil, fmt.Errorf("%s: %w", path, errLongLog)
	}
	log, err := parseLog(textfile.Decode(file), format, keepRows)
	if errors.As(err, new(*fs.PathError)) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%s, %w", path, err)
	}
	log.path = path
	return log, nil
}

var errLongLog = errors.New("a log may have 1 GiB and 20 million rows: give a shorter time, such as a busy day")

func parseLog(text io.Reader, format TimeFormat, keepRows bool) (*Log, error) {
	rows, err := newRowReader(text)
	if err != nil {
		return nil, err
	}
	log := new(Log)
	parser := &timeParser{format: cmp.Or(format, rows.hint), keepRows: keepRows}
	indexes := make(map[[2]string]int)
	n := 0
	for ; ; n++ {
		r, err := rows.next()
		if errors.Is(err, io.EOF) {
			break
		}
		part, partErr := r.part()
		if err == nil {
			err = cmp.Or(checkLimits(r, n, len(indexes), keepRows), parser.add(r), partErr)
		}
		if err != nil {
			return nil, err
		}
		i, known := indexes[[2]string{r.site, r.video}]
		if !known {
			first := Request{Site: strings.Clone(r.site), Video: strings.Clone(r.video), line: r.line}
			i = len(log.counts)
			indexes[[2]string{first.Site, first.Video}] = i
			log.counts = append(log.counts, count{Request: first})
		}
		log.counts[i].add(part, r.line)
		log.HasParts = log.HasParts || part.IsKnown
		if keepRows {
			log.Requests = append(log.Requests, Request{
				Site: log.counts[i].Site, Video: log.counts[i].Video, Part: part, line: r.line,
			})
		}
	}
	if n == 0 {
		return nil, errors.New("line 1: there are no requests: each row needs a time, a site and a video")
	}

	times, length, err := parser.finish()
	for i, seconds := range times {
		log.Requests[i].Seconds = seconds
	}
	slices.SortStableFunc(log.Requests, func(a, b Request) int { return cmp.Compare(a.Seconds, b.Seconds) })
	log.Seconds = length * float64(n) / float64(max(1, n-1))
	return log, err
}

func checkLimits(r row, rows, pairs int, keepRows bool) error {
	switch {
	case rows == maxRows:
		return fmt.Errorf("line %d: %w", r.line, errLongLog)
	case keepRows && rows == maxReplayed:
		return fmt.Errorf("line %d: a log that is replayed may have five million rows: give a shorter time", r.line)
	case pairs > maxPairs:
		return fmt.Errorf("line %d: a log may have ten million different pairs of a site and a video", r.line)
	case max(len(r.site), len(r.video)) > maxName:
		return fmt.Errorf("line %d: a name may have %d bytes", r.line, maxName)
	}
	return nil
}

// At wraps err with the file name and line number of request r.
func (l *Log) At(r Request, err error) error {
	return fmt.Errorf("%s, line %d: %w", l.path, r.line, err)
}

// Library returns a problem with the log's videos and sites, sorted by name. Video lengths, bit rates and cache sizes
// come from template. The request rates are left for Apply to fill in.
func (l *Log) Library(template Paper) (p allocation.Problem, err error) {
	videos, sites := make(names), make(names)
	for _, c := range l.counts {
		if err := cmp.Or(videos.add(c.Video), sites.add(c.Site)); err != nil {
			return p, l.At(c.Request, err)
		}
	}
	if err := checkSize(len(videos), len(sites)); err != nil {
		return p, fmt.Errorf("%s: %w", l.path, err)
	}
	for _, id := range slices.Sorted(maps.Values(videos)) {
		p.Videos = append(p.Videos, template.video(id))
	}
	for _, name := range slices.Sorted(maps.Values(sites)) {
		p.Proxies = append(p.Proxies, allocation.Proxy{Name: name, CacheBytes: template.Cache.of(p)})
	}
	return p, nil
}

// names maps the normalised form of each name to its spelling in the log, to detect near-duplicates. Without a scenario
// to check against, a typo would otherwise count as an extra site or video.
type names map[string]string

func (n names) add(name string) error {
	key := strings.ToLower(strings.TrimRight(norm.NFKC.String(name), "."))
	if other, ok := n[key]; ok && other != name {
		return fmt.Errorf("%q is all but the same as %q: spell them alike, "+
			"or list both in the --scenario of plan or simulate", name, other)
	}
	n[key] = name
	return nil
}

// Apply returns p with each proxy listed individually and with the log's request rates and curves. Viewers of whom
// the log says nothing more have the given habits. It also returns the log's requests, with names converted to indexes
// into that problem.
func (l *Log) Apply(p allocation.Problem, kind habits.Kind) (allocation.Problem, []simulate.Request, error) {
	if l.Seconds == 0 {
		return p, nil, l.At(
			l.counts[0].Request,
			errors.New("every request is at this one time, which gives no rate: use a longer log"),
		)
	}
	p = p.Apart()
	videos := make(map[string]int)
	sites := make(map[string]int)
	for i, v := range p.Videos {
		videos[v.ID] = i
	}
	for k, proxy := range p.Proxies {
		sites[proxy.Name] = k
		p.Proxies[k].RequestsPerMinute = make([]float64, len(p.Videos))
	}
	for _, c := range l.counts {
		i, ok := videos[c.Video]
		if !ok {
			return p, nil, l.At(c.Request, fmt.Errorf("the video %q is not in the scenario", c.Video))
		}
		k, ok := sites[c.Site]
		if !ok {
			unknown := fmt.Errorf("the site %q is not in the scenario, whose first is %q", c.Site, p.Proxies[0].Name)
			return p, nil, l.At(c.Request, unknown)
		}
		p.Proxies[k].RequestsPerMinute[i] = float64(c.n) * 60 / l.Seconds
	}
	if l.HasParts {
		p.Videos = slices.Clone(p.Videos)
		if err := l.setCurves(p, videos, kind); err != nil {
			return p, nil, err
		}
	}
	requests := make([]simulate.Request, len(l.Requests))
	for n, r := range l.Requests {
		requests[n] = simulate.Request{Seconds: r.Seconds, Video: videos[r.Video], Proxy: sites[r.Site], Part: r.Part}
	}
	return p, requests, nil
}

// checkSize rejects a workload whose table of request rates would not fit in memory.
func checkSize(videos, sites int) error {
	if videos*sites > 20_000_000 {
		return fmt.Errorf("%d videos times %d sites is over the 20 million that can be planned", videos, sites)
	}
	return nil
}
