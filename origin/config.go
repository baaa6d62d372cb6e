package origin

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"patchcast/allocation"
	"patchcast/internal/control"
	"patchcast/internal/daemon"
	"patchcast/internal/send"
	"patchcast/multicast"
	"patchcast/origin/internal/ingest"
	"patchcast/origin/internal/live"
)

// Config configures an origin. Only Videos is required.
type Config struct {
	Videos string            // the library's folder, which the origin never writes to
	State  string            // default: a folder for this library in the user's state folder
	Scheme allocation.Scheme // default: allocation.Dynamic

	// Exclude is a comma-separated list of patterns for files and folders to leave out of the library.
	Exclude string
	// FallbackBitsPerSecond is the rate to use for a video whose timing cannot be read from its file. Default: such a
	// video is skipped.
	FallbackBitsPerSecond int64

	Beta     float64       // as in allocation.Model; default: 0.4
	LANCost  *float64      // as in allocation.Model; default: 0.3
	Grain    time.Duration // as in allocation.Problem
	Replan   time.Duration // how often the plan is checked against demand; default: five minutes
	HalfLife time.Duration // the half-life of measured demand; default: a number of requests, and no time

	// Prefix and Threshold, if set, give every video the same prefix and threshold, for experiments. Default: the plan
	// decides.
	Prefix, Threshold *time.Duration
	// Plan, if set, is a file with the allocation to use, in the JSON that patchcast plan prints.
	Plan string

	// Record is the folder in which live events are recorded. Default: live events are disabled.
	Record       string
	PublishToken string // the token with which to publish an event, or to pin or withdraw a video
	// Live lists the events that arrive by UDP, one per line, as ID=udp://ADDR:PORT.
	Live string
	// RTMP and SRT are the addresses at which encoders may publish by those protocols. Default: none.
	RTMP, SRT string
	// Channels lists the events that never end, one per line, as ID=DUR. Each keeps only its last DUR.
	Channels string

	Token   string      // the token that callers must present
	Open    bool        // serve without a token; a listener that is not on loopback needs Open or Token
	TLS     *tls.Config // with a certificate, for HTTPS; default: plain HTTP
	Encrypt bool        // encrypt the multicast with SRTP

	// FrontEnds lists the reverse proxies whose X-Forwarded headers are trusted, as comma-separated addresses and CIDR
	// ranges. Loopback addresses are always trusted.
	FrontEnds string

	// MaxViewers limits the leases that proxies hold, and MaxStreams the running streams. At either limit, new requests
	// are refused. Default: 20,000 and 10,000.
	MaxViewers, MaxStreams int

	Interface string       // the interface to multicast on; default: the one that leads to each proxy
	Groups    netip.Prefix // default: 239.192.0.0/16
	TTL       int          // default: multicast.DefaultTTL
	Burst     int          // as in multicast.SenderConfig
	DSCP      *int         // for streams, patches and repairs; default: 26, which is AF31

	// Ready, if set, is closed once the library is indexed and the origin is serving it.
	Ready chan<- struct{}
	// Heartbeat, if set, receives a value after each health check that passes. The next check starts as soon as the
	// value is read, so a supervisor that finds no value waiting can conclude that the daemon is stuck.
	Heartbeat chan<- struct{}
	// Reloads, if set, delivers new secrets, which replace Token and PublishToken while the origin runs.
	Reloads <-chan Secrets

	Network multicast.Network // default: multicast.System
	Log     *slog.Logger      // default: slog.Default
}

// Secrets are the fields of a Config that can change while the origin runs. A proxy that has only the old token can
// still finish what it was relaying.
type Secrets struct {
	Token, PublishToken string
}

func (c *Config) complete() error {
	c.Scheme = cmp.Or(c.Scheme, allocation.Dynamic)
	c.Beta = cmp.Or(c.Beta, 0.4)
	c.LANCost = cmp.Or(c.LANCost, new(0.3))
	c.Replan = cmp.Or(c.Replan, control.DefaultReplan)
	c.Groups = cmp.Or(c.Groups, netip.MustParsePrefix("239.192.0.0/16"))
	c.DSCP = cmp.Or(c.DSCP, new(int(daemon.DefaultDSCP)))
	c.Log = cmp.Or(c.Log, slog.Default())
	if c.Network == nil {
		c.Network = multicast.System(c.Log)
	}
	if c.Prefix != nil && *c.Prefix < 0 || c.Threshold != nil && *c.Threshold < 0 {
		return errors.New("--prefix and --threshold cannot be negative")
	}
	if c.Grain < 0 || c.Replan < 0 || c.HalfLife < 0 {
		return errors.New("--grain, --replan and --half-life cannot be negative")
	}
	if c.Record == "" && cmp.Or(c.Live, c.RTMP, c.SRT, c.Channels) != "" {
		return errors.New(
			"--live, --rtmp, --srt and --channel need --record, the folder in which events are kept")
	}
	if err := c.checkPublishToken(c.PublishToken); err != nil {
		return err
	}
	if err := c.Scheme.Validate(); err != nil {
		return fmt.Errorf("--scheme: %w", err)
	}
	if err := c.model().Validate(); err != nil {
		return fmt.Errorf("--%w", err)
	}
	return nil
}

func (c *Config) model() allocation.Model {
	return allocation.Model{Scheme: c.Scheme, Beta: c.Beta, LANCost: *c.LANCost}
}

// fixedPlan returns the plan that the operator has given, or nil.
func (c *Config) fixedPlan() (*control.FixedPlan, error) {
	switch {
	case c.Plan != "" && c.Prefix != nil:
		return nil, errors.New("--plan and --prefix contradict each other: the plan has the prefixes")
	case c.Prefix != nil:
		return control.EveryPrefix(*c.Prefix), nil
	case c.Plan == "":
		return nil, nil
	}
	plan, err := control.ReadPlan(c.Plan)
	if err != nil {
		return nil, fmt.Errorf("--plan: %w", err)
	}
	return plan, nil
}

// inputs parses c.Live into the list of UDP inputs.
func (c *Config) inputs() (inputs []live.Input, err error) {
	for line := range strings.Lines(c.Live) {
		in, err := live.ParseInput(strings.TrimSpace(line))
		if err != nil {
			return nil, fmt.Errorf("--live: %w", err)
		}
		if slices.ContainsFunc(inputs, func(other live.Input) bool { return other.ID == in.ID }) {
			return nil, fmt.Errorf("--live: two inputs have the id %q", in.ID)
		}
		inputs = append(inputs, in)
	}
	return inputs, nil
}

// checkPublishToken returns an error if encoders could not publish with a token by the protocols that are turned on.
func (c *Config) checkPublishToken(token string) error {
	switch {
	case token == "" && cmp.Or(c.RTMP, c.SRT) != "":
		return errors.New("--rtmp and --srt need --publish-token-file, with the token that encoders must give")
	case c.SRT != "":
		return ingest.CheckPassphrase(token)
	}
	return nil
}

// channels parses c.Channels, and returns how much each channel keeps.
func (c *Config) channels() (map[string]time.Duration, error) {
	channels := make(map[string]time.Duration)
	for line := range strings.Lines(c.Channels) {
		id, keeps, err := live.ParseChannel(strings.TrimSpace(line))
		if err != nil {
			return nil, fmt.Errorf("--channel: %w", err)
		}
		if channels[id] > 0 {
			return nil, fmt.Errorf("--channel: %q is given twice", id)
		}
		channels[id] = keeps
	}
	return channels, nil
}

func (c *Config) server() daemon.Config {
	return daemon.Config{
		Role:       "origin",
		Starting:   "indexing its library",
		Secrets:    daemon.Secrets{Token: c.Token, PublishToken: c.PublishToken},
		Open:       c.Open,
		TLS:        c.TLS,
		MaxViewers: c.MaxViewers,
		FrontEnds:  c.FrontEnds,
		DSCP:       daemon.DSCP(*c.DSCP),
		Log:        c.Log,
	}
}

func (c *Config) sender(port uint16) send.Config {
	return send.Config{
		Role:      "origin",
		Network:   c.Network,
		Interface: c.Interface,
		Groups:    c.Groups,
		Port:      port,
		TTL:       c.TTL,
		Burst:     c.Burst,
		DSCP:      daemon.DSCP(*c.DSCP),
		Encrypt:   c.Encrypt,
		Resend: send.ResendPolicy{
			Second:   true,
			Crossing: 250 * time.Millisecond,
		},
		MaxStreams: c.MaxStreams,
		Log:        c.Log,
	}
}
