// Command proxy caches the start of each video and streams to the viewers of one site.
package main

import (
	"cmp"
	"context"
	"net/netip"
	"os"
	"time"

	"patchcast/cmd/internal/cli"
	"patchcast/cmd/internal/discover"
	"patchcast/internal/daemon"
	"patchcast/internal/video/units"
	"patchcast/proxy"
)

type command struct {
	Origin          string        `required:"" placeholder:"URL" help:"The origin."`
	StandbyOrigin   []string      `sep:"none" placeholder:"URL" help:"An origin with the same library, for when the first is away. May be repeated."`
	Cache           string        `required:"" placeholder:"DIR" help:"The folder for videos."`
	CacheSize       units.Bytes   `required:"" placeholder:"SIZE" help:"The room in the folder for the plan's prefixes, such as 500MB or 2GiB."`
	Listen          string        `default:"127.0.0.1:8401" placeholder:"ADDR" help:"The HTTP address (${default}). Multicast uses the same port number, or 8000 more below 1024."`
	Name            string        `placeholder:"NAME" help:"The site's name. Default: kept in the cache folder, made from the host name."`
	NoAnnounce      bool          `help:"Do not announce the proxy on the LAN. Clients then need --proxy."`
	Serves          string        `placeholder:"CIDR,..." help:"The viewers whom the origin's links send here. Default: those in the proxy's own subnets."`
	URL             string        `name:"url" placeholder:"URL" help:"Where the origin's links send them. Default: from --listen."`
	Memory          units.Bytes   `default:"256MiB" placeholder:"SIZE" help:"The block cache in memory (${default}). 0 turns it off."`
	SpoolSize       units.Bytes   `default:"1GiB" placeholder:"SIZE" help:"More room in the folder, for whatever passes through the site (${default})."`
	WatchTokenFile  string        `placeholder:"FILE" help:"A second token, for those who may watch but not see the page, the status or the metrics."`
	FrameAncestors  string        `placeholder:"LIST" help:"The sites that may show the watch pages in a frame, such as https://intranet.example.org, with commas."`
	FillRate        units.Rate    `default:"100Mbps" placeholder:"RATE" help:"The most that filling the cache takes from the WAN (${default})."`
	WANRate         *units.Rate   `name:"wan-rate" placeholder:"RATE" help:"The most that the site takes from the WAN, headers included. Default: no limit."`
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
	if c.WANRate != nil && *c.WANRate == 0 {
		return cli.Usagef("--wan-rate must be above zero; leave it out for no limit")
	}
	return cli.Service[proxy.Secrets]{
		Starting: "Waiting for the origin",
		Timeout:  10 * time.Second,
		Read:     c.readSecrets,
		Serve: func(ctx context.Context, s cli.Started[proxy.Secrets]) error {
			go c.announce(ctx, s)
			return proxy.Serve(ctx, s.Listener, c.config(s))
		},
	}.Run(ctx, c.Daemon, c.Listen)
}

func (c *command) readSecrets(token string) (s proxy.Secrets, err error) {
	s.Token = token
	s.OriginToken, err = cli.Token("--origin-token-file", c.OriginTokenFile)
	if err == nil {
		s.WatchToken, err = cli.Token("--watch-token-file", c.WatchTokenFile)
	}
	if err == nil {
		s.OriginTLS, err = cli.Authority("--origin-ca-file", c.OriginCAFile)
	}
	if err == nil {
		err = cli.CheckTokens(daemon.Secrets{Token: s.Token, WatchToken: s.WatchToken})
	}
	return s, err
}

func (c *command) announce(ctx context.Context, s cli.Started[proxy.Secrets]) {
	addr, err := netip.ParseAddrPort(s.Listener.Addr().String())
	if err != nil || c.NoAnnounce || addr.Addr().IsLoopback() {
		return
	}
	host, _ := os.Hostname() // the name is only displayed, so it may be empty
	discover.Announce(ctx, func() discover.Proxy {
		return discover.Proxy{Site: cmp.Or(c.Name, host), Addr: addr, TLS: s.TLS != nil, CertName: s.CertName()}
	}, c.Interface, s.Log)
}

func (c *command) config(s cli.Started[proxy.Secrets]) proxy.Config {
	return proxy.Config{
		Origin:            c.Origin,
		StandbyOrigins:    c.StandbyOrigin,
		OriginToken:       s.Secrets.OriginToken,
		OriginTLS:         s.Secrets.OriginTLS,
		OriginInterface:   c.OriginInterface,
		OriginWait:        c.OriginWait,
		WANBitsPerSecond:  int64(*cmp.Or(c.WANRate, new(units.Rate))),
		Name:              c.Name,
		Cache:             c.Cache,
		CacheBytes:        int64(c.CacheSize),
		MemoryBytes:       int64(c.Memory),
		FillBitsPerSecond: int64(c.FillRate),
		Token:             s.Secrets.Token,
		WatchToken:        s.Secrets.WatchToken,
		SpoolBytes:        new(int64(c.SpoolSize)),
		Serves:            c.Serves,
		URL:               c.URL,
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
		Ready:             s.Ready,
		Heartbeat:         s.Heartbeat,
		Reloads:           s.Reloads,
	}
}
