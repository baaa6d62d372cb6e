package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/send"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
	"patchcast/proxy/internal/diskcache"
)

// Config configures a proxy. Origin and Cache are required.
type Config struct {
	Origin string // the origin's URL
	// StandbyOrigins are the URLs of origins to fail over to, in this order, while Origin is down. They must have the
	// same library, token and certificate authority.
	StandbyOrigins  []string
	OriginToken     string
	OriginTLS       *tls.Config // for an https URL; default: the system's certificate authorities
	OriginInterface string      // where to join the origin's groups; default: the interface that reaches it
	// OriginWait is how long a proxy with an empty cache waits for the origin at startup. Default: for ever.
	OriginWait time.Duration
	// WANBitsPerSecond is the maximum rate that the site takes from the WAN, headers included. Default: no limit.
	WANBitsPerSecond int64

	Name              string // default: generated from the host name, and stored in the cache folder
	Cache             string // the cache folder
	CacheBytes        int64  // the room in the cache folder that the plan may take
	MemoryBytes       int64  // the size of the block cache in memory; default: none
	SpoolBytes        *int64 // further room in the cache folder, for whatever passes; default: 1 GiB
	FillBitsPerSecond int64  // the maximum WAN rate for filling the cache; default: 100 Mb/s

	Token      string      // the token that callers must present
	WatchToken string      // an alternative token, which permits only watching
	Open       bool        // serve without a token; beyond loopback either Open or Token is required
	TLS        *tls.Config // with a certificate, for HTTPS; default: plain HTTP
	Encrypt    bool        // encrypt the multicast

	// FrontEnds lists the reverse proxies, besides any on loopback, whose X-Forwarded headers are trusted. It is a
	// comma-separated list of addresses and ranges.
	FrontEnds string

	// Serves lists the viewers whom the origin's links send here, as comma-separated addresses and ranges. Default: the
	// proxy's own subnets. URL is where they are sent. Default: the listener's address.
	Serves, URL string

	// FrameAncestors is a comma-separated list of the sites that may embed the watch pages in a frame.
	FrameAncestors string

	// MaxViewers and MaxStreams are the limits beyond which new viewers are refused. Default: 20,000 and 10,000.
	MaxViewers, MaxStreams int

	Interface string       // where to multicast; default: the interface that leads to each viewer
	Groups    netip.Prefix // default: 239.193.0.0/16
	TTL       int          // default: multicast.DefaultTTL
	Burst     int          // as in multicast.SenderConfig
	DSCP      *int         // the marking of streams, patches and repairs; default: 26, which is AF31

	// Ready, if set, is closed once the origin has answered, or the proxy can serve videos from its cache without it.
	Ready chan<- struct{}
	// Heartbeat, if set, is sent a value after each health check that passes, as fast as it is read. If a supervisor
	// finds no value waiting, the daemon is stuck.
	Heartbeat chan<- struct{}
	// Reloads, if set, delivers new secrets that replace those in this Config.
	Reloads <-chan Secrets

	Network multicast.Network                                                    // default: multicast.System
	Dial    func(ctx context.Context, network, address string) (net.Conn, error) // default: the system's
	Log     *slog.Logger                                                         // default: slog.Default
}

// Secrets are the fields of a Config that can change while the proxy runs. A viewer who has only an old token can
// still finish the video.
type Secrets struct {
	Token, WatchToken string
	OriginToken       string
	OriginTLS         *tls.Config
}

const minWANRate = 10_000

func (c *Config) complete() error {
	c.FillBitsPerSecond = cmp.Or(c.FillBitsPerSecond, 100e6)
	c.SpoolBytes = cmp.Or(c.SpoolBytes, new(int64(1<<30)))
	c.Groups = cmp.Or(c.Groups, netip.MustParsePrefix("239.193.0.0/16"))
	c.DSCP = cmp.Or(c.DSCP, new(int(daemon.DefaultDSCP)))
	c.Log = cmp.Or(c.Log, slog.Default())
	if c.Network == nil {
		c.Network = multicast.System(c.Log)
	}
	if c.CacheBytes < 0 || c.MemoryBytes < 0 || *c.SpoolBytes < 0 || c.FillBitsPerSecond < 0 || c.OriginWait < 0 {
		return errors.New("--cache-size, --memory, --spool-size, --fill-rate and --origin-wait cannot be negative")
	}
	if len(c.Name) > daemon.MaxName {
		return fmt.Errorf("--name may have %d bytes", daemon.MaxName)
	}
	if c.WANBitsPerSecond != 0 && c.WANBitsPerSecond < minWANRate {
		return fmt.Errorf("--wan-rate is %v, which carries no video: add a unit, as in 10Mbps",
			units.Rate(c.WANBitsPerSecond))
	}
	if c.CacheBytes > 0 && units.Bytes(c.CacheBytes) <= diskcache.MinSize {
		return fmt.Errorf(
			"--cache-size is %d bytes, which holds nothing: add a unit, as in 500MB, or give 0",
			c.CacheBytes,
		)
	}
	return nil
}

// originDaemons returns an HTTP client for the primary origin, followed by one for each standby.
func (c *Config) originDaemons() (daemons []*upstream.Daemon, err error) {
	flag := "--origin"
	for _, url := range slices.Concat([]string{c.Origin}, c.StandbyOrigins) {
		d, err := upstream.New(upstream.Config{
			Role:      "origin",
			URL:       url,
			Token:     c.OriginToken,
			TokenFlag: "--origin-token-file",
			IsStandby: len(daemons) > 0,
			Timeout:   upstream.RelayTimeout,
			TLS:       c.OriginTLS,
			Dial:      c.Dial,
			Log:       c.Log,
		})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		daemons, flag = append(daemons, d), "--standby-origin"
	}
	return daemons, nil
}

func (c *Config) server() daemon.Config {
	return daemon.Config{
		Role:       "proxy",
		Starting:   "waiting for its origin",
		Secrets:    daemon.Secrets{Token: c.Token, WatchToken: c.WatchToken},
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
		Role:       "proxy",
		Network:    c.Network,
		Interface:  c.Interface,
		Groups:     c.Groups,
		Port:       port,
		TTL:        c.TTL,
		Burst:      c.Burst,
		DSCP:       daemon.DSCP(*c.DSCP),
		Encrypt:    c.Encrypt,
		Resend:     send.ResendPolicy{Crossing: 25 * time.Millisecond},
		MaxStreams: c.MaxStreams,
		Log:        c.Log,
	}
}
