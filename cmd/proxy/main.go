// Command proxy caches the start of each video and streams to the viewers of one site.
package main

import (
	"context"
	"net/netip"
	"time"

	"patchcast/cmd/internal/cli"
	"patchcast/internal/video/units"
	"patchcast/proxy"
)

type command struct {
	Origin          string        `required:"" placeholder:"URL" help:"The origin."`
	Cache           string        `required:"" placeholder:"DIR" help:"The folder for prefixes."`
	CacheSize       units.Bytes   `required:"" placeholder:"SIZE" help:"The most that the folder may hold, such as 500MB or 2GiB."`
	Listen          string        `default:"127.0.0.1:8401" placeholder:"ADDR" help:"The HTTP address (${default}). Multicast uses the same port number, or 8000 more below 1024."`
	Name            string        `placeholder:"NAME" help:"The site's name. Default: kept in the cache folder, made from the host name."`
	Memory          units.Bytes   `default:"256MiB" placeholder:"SIZE" help:"The block cache in memory (${default}). 0 turns it off."`
	SpoolSize       units.Bytes   `default:"1GiB" placeholder:"SIZE" help:"The most that is kept for browsers and live events, on the cache's disk and beside its size (${default})."`
	WatchTokenFile  string        `placeholder:"FILE" help:"A second token, for those who may watch but not see the page, the status or the metrics."`
	FrameAncestors  string        `placeholder:"LIST" help:"The sites that may show the watch pages in a frame, such as https://intranet.example.org, with commas."`
	FillRate        units.Rate    `default:"100Mbps" placeholder:"RATE" help:"The most that filling the cache takes from the WAN (${default})."`
	WANRate         *units.Rate   `name:"wan-rate" placeholder:"RATE" help:"The most that the site takes from the WAN, headers included. Default: learned when the link fills."`
	OriginTokenFile string        `placeholder:"FILE" help:"The token to show the origin."`
	OriginCAFile    string        `name:"origin-ca-file" placeholder:"FILE" help:"Trust only the authority in this PEM file for an https origin. Default: the system's."`
	OriginInterface string        `placeholder:"NAME" help:"Where to join the origin's groups. Default: the interface that reaches it."`
	OriginWait      time.Duration `default:"8s" placeholder:"DUR" help:"How long to wait for the origin when starting with an empty cache (${default}). 0 waits for ever."`
	Groups          netip.Prefix  `placeholder:"CIDR" help:"The groups to multicast to (239.193.0.0/16)."`
	cli.Daemon
}

func main() {
	if isTakenForLibproxy() {
		askLibproxy()
		return
	}
	cli.Main("proxy", "Cache the start of each video, and stream to the viewers of one site.\n\n"+
		"  proxy --origin http://127.0.0.1:8400 --cache ./cache --cache-size 2GiB", &command{})
}

func (c *command) Run(ctx context.Context) error {
	if c.FillRate == 0 {
		return cli.Usagef("--fill-rate must be above zero; for no cache, give --cache-size 0")
	}
	var wanRate units.Rate
	if c.WANRate != nil {
		wanRate = *c.WANRate
		if wanRate == 0 {
			return cli.Usagef("--wan-rate must be above zero; leave it out to have it learned")
		}
	}
	originToken, err := cli.Token("--origin-token-file", c.OriginTokenFile)
	if err != nil {
		return err
	}
	watchToken, err := cli.Token("--watch-token-file", c.WatchTokenFile)
	if err != nil {
		return err
	}
	originTLS, err := cli.Authority("--origin-ca-file", c.OriginCAFile)
	if err != nil {
		return err
	}
	s, err := c.Start(c.Listen)
	if err != nil {
		return err
	}
	return proxy.Serve(ctx, s.Listener, proxy.Config{
		Origin:            c.Origin,
		OriginToken:       originToken,
		OriginTLS:         originTLS,
		OriginInterface:   c.OriginInterface,
		OriginWait:        c.OriginWait,
		WANBitsPerSecond:  int64(wanRate),
		Name:              c.Name,
		Cache:             c.Cache,
		CacheBytes:        int64(c.CacheSize),
		MemoryBytes:       int64(c.Memory),
		FillBitsPerSecond: int64(c.FillRate),
		Token:             s.Token,
		WatchToken:        watchToken,
		SpoolBytes:        new(int64(c.SpoolSize)),
		FrameAncestors:    c.FrameAncestors,
		Open:              c.Open,
		TLS:               s.TLS,
		Encrypt:           c.Encrypt,
		FrontEnds:         c.FrontEnds,
		MaxViewers:        c.MaxViewers,
		MaxStreams:        c.MaxStreams,
		Interface:         c.Interface,
		Groups:            c.Groups,
		TTL:               c.TTL,
		Burst:             c.Burst,
		DSCP:              new(int(c.DSCP)),
		Log:               s.Log,
	})
}
