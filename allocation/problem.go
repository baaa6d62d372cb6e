package allocation

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"
)

// Video describes a video, which the model treats as having a constant bit rate.
type Video struct {
	ID            string
	Seconds       float64
	BitsPerSecond float64
	Watching      *Watching // default: every viewer watches from start to end
}

// Proxy describes one proxy, or a class of Count identical proxies.
type Proxy struct {
	Name              string
	Count             int // default: 1
	CacheBytes        float64
	RequestsPerMinute []float64 // indexed like Problem.Videos; the rate at each proxy of the class
}

// QuickPairs is a value for Problem.MostPairs with which ten thousand videos are planned in under a minute.
const QuickPairs = 80_000

// Problem is the input to Solve: a cost model, a library of videos, and the proxies with their caches and demand.
type Problem struct {
	Model
	Videos  []Video
	Proxies []Proxy
	// Grain is the unit of allocation, given as play time at the videos' mean bit rate. Each video's size is rounded up
	// to whole grains. Default: 1/120 of the mean video, or less if a cache is small.
	Grain time.Duration
	// MostPairs limits the number of videos times the number of proxies, and so the time and memory used. Above the
	// limit, similar proxies are clustered and given their mean cache size and demand: see Plan.Clusters. Default: no
	// limit.
	MostPairs int
	// Cores is the maximum number of CPU cores to use. Default: all.
	Cores int
	// Quick makes Auto do about a twentieth of its usual work, for a plan that is typically within a percent of the
	// usual one. No lower bound is computed.
	Quick bool
}

// Limits on the input. A value outside them is probably a mistake, such as milliseconds given for seconds.
const (
	minSeconds  = 1e-3
	maxSeconds  = 1e6  // eleven days
	maxBits     = 1e11 // per second
	maxBytes    = 1e18
	maxRequests = 1e7 // per minute
	maxProxies  = 1e6
	// maxGrains limits the library's size in grains times the number of classes, and so the time and memory used.
	maxGrains = 2e9
	// maxVideoGrains limits the size of one video in grains.
	maxVideoGrains = 1e5
)

func checkRange(name string, value, low, high float64) error {
	if value >= low && value <= high {
		return nil
	}
	return fmt.Errorf("%s is %v: it must be from %v to %v", name, value, low, high)
}

// Validate returns an error that names the first invalid value.
func (p Problem) Validate() error {
	switch {
	case len(p.Videos) == 0:
		return errors.New("there are no videos")
	case len(p.Proxies) == 0:
		return errors.New("there are no proxies")
	case p.Grain < 0:
		return errors.New("the grain is negative")
	}
	for _, v := range p.Videos {
		err := cmp.Or(
			checkRange("seconds", v.Seconds, minSeconds, maxSeconds),
			checkRange("bits_per_second", v.BitsPerSecond, 1, maxBits),
			v.Watching.validate(),
		)
		if err != nil {
			return fmt.Errorf("video %q: %w", v.ID, err)
		}
	}
	for _, proxy := range p.Proxies {
		if err := proxy.validate(p.Videos); err != nil {
			return fmt.Errorf("proxy %q: %w", proxy.Name, err)
		}
	}
	return p.Model.Validate()
}

func (p Proxy) validate(videos []Video) error {
	if len(p.RequestsPerMinute) != len(videos) {
		return fmt.Errorf("it has rates of requests for %d videos, of %d", len(p.RequestsPerMinute), len(videos))
	}
	for i, rate := range p.RequestsPerMinute {
		if err := checkRange("requests_per_minute", rate, 0, maxRequests); err != nil {
			return fmt.Errorf("video %q: %w", videos[i].ID, err)
		}
	}
	return cmp.Or(
		checkRange("count", float64(p.Count), 0, maxProxies),
		checkRange("cache_bytes", p.CacheBytes, 0, maxBytes),
	)
}

// MeanBitsPerSecond returns the videos' mean bit rate. One stream at this rate is the unit of cost.
func (p Problem) MeanBitsPerSecond() float64 {
	sum := 0.0
	for _, v := range p.Videos {
		sum += v.BitsPerSecond
	}
	return sum / float64(len(p.Videos))
}

// LibraryBytes returns the size of all the videos.
func (p Problem) LibraryBytes() float64 {
	sum := 0.0
	for _, v := range p.Videos {
		sum += v.Seconds * v.BitsPerSecond / 8
	}
	return sum
}

// PlainCost returns the cost of plain unicast, with no cache and no sharing: each request takes its own stream over
// the WAN and over its LAN.
func (p Problem) PlainCost() float64 {
	sum := 0.0
	for i, v := range p.Videos {
		watched := newCurve(v).watched(v.Seconds)
		for _, proxy := range p.Proxies {
			sum += float64(max(1, proxy.Count)) * proxy.RequestsPerMinute[i] / 60 * watched * v.BitsPerSecond
		}
	}
	return sum * (1 + p.LANCost) / p.MeanBitsPerSecond()
}

// Apart returns a copy of the problem with every class expanded into individual proxies. The proxies of a class named
// east are named east-1, east-2 and so on.
func (p Problem) Apart() Problem {
	classes := p.Proxies
	p.Proxies = nil
	for _, class := range classes {
		for n := range max(1, class.Count) {
			proxy := class
			proxy.Count = 1
			if class.Count > 1 {
				proxy.Name = fmt.Sprintf("%s-%d", class.Name, n+1)
			}
			p.Proxies = append(p.Proxies, proxy)
		}
	}
	return p
}

func (p Problem) grain() time.Duration {
	if p.Grain > 0 {
		return p.Grain
	}
	perSecond := p.MeanBitsPerSecond() / 8
	mean := p.LibraryBytes() / float64(len(p.Videos)) / perSecond
	seconds := mean / 120
	for _, proxy := range p.Proxies {
		if proxy.CacheBytes > 0 {
			seconds = min(seconds, max(mean/1200, proxy.CacheBytes/perSecond/16))
		}
	}
	for _, v := range p.Videos {
		seconds = max(seconds, 2*v.Seconds*v.BitsPerSecond/8/perSecond/maxVideoGrains)
	}
	return time.Duration(math.Ceil(seconds*1e6-rounding)) * time.Microsecond
}

// rounding is a tolerance that keeps floating-point error from adding or dropping a grain, when a size is an exact
// number of grains.
const rounding = 1e-6
