package allocation

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// Video is a video of constant rate.
type Video struct {
	ID            string
	Seconds       float64
	BitsPerSecond float64
}

// Proxy is one proxy, or a class of like ones.
type Proxy struct {
	Name              string
	Count             int // default: 1
	CacheBytes        float64
	RequestsPerMinute []float64 // at each proxy of the class, for each video
}

// QuickPairs is a Problem.MostPairs with which ten thousand videos are planned in under a minute.
const QuickPairs = 80_000

// Problem is a library, and the proxies that want it.
type Problem struct {
	Model
	Videos  []Video
	Proxies []Proxy
	// Grain is the unit of allocation: this much data at the mean rate of the videos. The last part of a video takes a
	// whole grain. Default: a 120th of the mean video, or less if a cache is small.
	Grain time.Duration
	// MostPairs bounds the videos times the proxies, and with them time and memory. Past it, similar proxies are taken
	// as one, with their mean cache and demand: see Plan.Clusters. Default: there is no bound.
	MostPairs int
	// Cores is the most to keep busy. Default: all.
	Cores int
}

// Values beyond these are mistakes, such as milliseconds given for seconds.
const (
	minSeconds  = 1e-3
	maxSeconds  = 1e6  // eleven days
	maxBits     = 1e11 // a second
	maxBytes    = 1e18
	maxRequests = 1e7 // a minute
	maxProxies  = 1e6
	// maxGrains bounds the size of the library in grains, times the classes of proxies, and with it time and memory.
	maxGrains = 2e9
	// maxVideoGrains does the same for one video.
	maxVideoGrains = 1e5
)

func within(name string, value, least, most float64) error {
	if value >= least && value <= most {
		return nil
	}
	return fmt.Errorf("%s is %v: it must be from %v to %v", name, value, least, most)
}

func first(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// Validate returns an error that names the first value that makes no sense.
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
		err := first(
			within("seconds", v.Seconds, minSeconds, maxSeconds),
			within("bits_per_second", v.BitsPerSecond, 1, maxBits),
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
		if err := within("requests_per_minute", rate, 0, maxRequests); err != nil {
			return fmt.Errorf("video %q: %w", videos[i].ID, err)
		}
	}
	return first(within("count", float64(p.Count), 0, maxProxies), within("cache_bytes", p.CacheBytes, 0, maxBytes))
}

// MeanBitsPerSecond returns the rate of one stream, the unit of cost.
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
	for _, proxy := range p.Proxies {
		for i, v := range p.Videos {
			sum += float64(max(1, proxy.Count)) * proxy.RequestsPerMinute[i] / 60 * v.Seconds * v.BitsPerSecond
		}
	}
	return sum * (1 + p.LANCost) / p.MeanBitsPerSecond()
}

// Apart returns the problem with each proxy listed alone. Those of a class east are named east-1, east-2 and so on.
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

// rounding keeps a size that is a whole number of grains from losing or gaining one to floating point.
const rounding = 1e-6
