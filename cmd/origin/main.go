// Command origin serves a folder of videos to proxies.
package main

import (
	"cmp"
	"context"
	"net/netip"
	"strings"
	"time"

	"patchcast/allocation"
	"patchcast/cmd/internal/cli"
	"patchcast/internal/daemon"
	"patchcast/internal/video/units"
	"patchcast/origin"
)

type command struct {
	Videos           string     `required:"" placeholder:"DIR" help:"The library. DIR/talks/intro.ts has the id talks/intro."`
	Exclude          []string   `placeholder:"PATTERN" help:"Leave out the files and folders with this name or path, such as drafts or *.raw.mp4. May be repeated, or a list with commas."`
	State            string     `placeholder:"DIR" help:"Where the index, demand and plan are kept. Default: in the user's state folder."`
	Listen           string     `default:"127.0.0.1:8400" placeholder:"ADDR" help:"The HTTP address (${default}). Multicast uses the same port number, or 8000 more below 1024."`
	FallbackRate     units.Rate `placeholder:"RATE" help:"The rate of a video that neither the origin nor ffprobe can time. Default: skip it."`
	Record           string     `placeholder:"DIR" help:"Where live events are kept. Without it there are none."`
	PublishTokenFile string     `placeholder:"FILE" help:"The token with which an encoder may publish an event, and the operator may pin and withdraw."`
	RTMP             string     `name:"rtmp" placeholder:"ADDR" help:"Take events at rtmp://ADDR/live/ID?token=TOKEN, or by rtmps with --tls-cert. The usual address is :1935."`
	SRT              string     `name:"srt" placeholder:"ADDR" help:"Take events at srt://ADDR?streamid=ID&passphrase=TOKEN."`
	Channel          []string   `sep:"none" placeholder:"ID=DUR" help:"That id is an event that never ends, and keeps its last DUR. May be repeated."`
	Live             []string   `sep:"none" placeholder:"ID=udp://ADDR:PORT" help:"Take an event from UDP or RTP, unicast or multicast. Add ?source=ADDR to hear only that host. May be repeated."`
	cli.Model
	Replan    time.Duration  `default:"5m" placeholder:"DUR" help:"How often the plan is checked against demand (${default}). A rush is acted on at once."`
	HalfLife  *time.Duration `placeholder:"DUR" help:"How fast old demand fades with time. Default: it fades only as new requests come."`
	Plan      string         `placeholder:"FILE" help:"Use this allocation, in the JSON that patchcast plan --json prints."`
	Prefix    *time.Duration `placeholder:"DUR" help:"Cache this much of every video. 0s gives plain threshold patching."`
	Threshold *time.Duration `placeholder:"DUR" help:"Let a cycle be joined for this long, for every video."`
	Groups    netip.Prefix   `placeholder:"CIDR" help:"The groups to multicast to (239.192.0.0/16)."`
	cli.Daemon
}

func main() {
	cli.Main("origin", "Serve a folder of videos to Patchcast proxies.\n\n  origin --videos ~/Videos", &command{})
}

func (c *command) Run(ctx context.Context) error {
	model, err := c.Parse()
	if err != nil {
		return err
	}
	if c.Replan < 100*time.Millisecond || c.HalfLife != nil && *c.HalfLife < 100*time.Millisecond {
		return cli.Usagef("--replan and --half-life must be at least 100ms")
	}
	return cli.Service[origin.Secrets]{
		Starting: "Indexing the library",
		Timeout:  time.Minute,
		Read:     c.readSecrets,
		Serve: func(ctx context.Context, s cli.Started[origin.Secrets]) error {
			return origin.Serve(ctx, s.Listener, c.config(model, s))
		},
	}.Run(ctx, c.Daemon, c.Listen)
}

func (c *command) readSecrets(token string) (s origin.Secrets, err error) {
	s.Token = token
	s.PublishToken, err = cli.Token("--publish-token-file", c.PublishTokenFile)
	if err == nil {
		err = cli.CheckTokens(daemon.Secrets{Token: s.Token, PublishToken: s.PublishToken})
	}
	return s, err
}

func (c *command) config(model allocation.Model, s cli.Started[origin.Secrets]) origin.Config {
	return origin.Config{
		Videos:                c.Videos,
		Exclude:               strings.Join(c.Exclude, ","),
		State:                 c.State,
		FallbackBitsPerSecond: int64(c.FallbackRate),
		Scheme:                model.Scheme,
		Beta:                  model.Beta,
		LANCost:               &model.LANCost,
		Grain:                 c.Grain,
		Replan:                c.Replan,
		HalfLife:              *cmp.Or(c.HalfLife, new(time.Duration)),
		Plan:                  c.Plan,
		Prefix:                c.Prefix,
		Threshold:             c.Threshold,
		Token:                 s.Secrets.Token,
		Record:                c.Record,
		PublishToken:          s.Secrets.PublishToken,
		Live:                  strings.Join(c.Live, "\n"),
		RTMP:                  c.RTMP,
		SRT:                   c.SRT,
		Channels:              strings.Join(c.Channel, "\n"),
		Open:                  c.Open,
		TLS:                   s.TLS,
		Encrypt:               c.Encrypt,
		FrontEnds:             c.FrontEnds,
		MaxViewers:            c.MaxViewers,
		MaxStreams:            c.MaxStreams,
		Interface:             c.Interface,
		Groups:                c.Groups,
		TTL:                   c.TTL,
		Burst:                 c.Burst,
		DSCP:                  new(int(c.DSCP)),
		Log:                   s.Log,
		Ready:                 s.Ready,
		Heartbeat:             s.Heartbeat,
		Reloads:               s.Reloads,
	}
}
