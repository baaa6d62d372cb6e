// Package upstream is the HTTP client for the next daemon upstream: a client's proxy, or a proxy's origin. Both daemons
// serve the same routes.
package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/multicast"
)

// maxMessage is the size limit of a JSON response. It allows for a list of 200,000 videos.
const maxMessage = 64 << 20

// Config specifies which daemon to call, and how.
type Config struct {
	Role  string // "origin" or "proxy", for messages
	URL   string // "http://" may be left out
	Token string
	// TokenFlag is the command-line flag that supplies the token. The error message for a refused token names it.
	TokenFlag string
	// IsStandby marks a standby origin. Another origin may have a version that a standby lacks, so a standby's 410 is
	// turned into a 502, which can be retried.
	IsStandby bool
	// Timeout is how long the daemon may be silent before a request fails. Default: five seconds.
	Timeout time.Duration

	TLS  *tls.Config                                                          // default: the system's root CAs
	Dial func(ctx context.Context, network, address string) (net.Conn, error) // default: a net.Dialer
	Log  *slog.Logger                                                         // default: slog.Default
}

// Daemon is the HTTP client for one daemon. It is safe for concurrent use.
type Daemon struct {
	config     Config
	parsedURL  *url.URL
	redirected atomic.Pointer[string] // the base URL after a permanent redirect; nil without one
	transports atomic.Pointer[transports]
	tokens     atomic.Pointer[tokenList]
	roundTrips roundTrips
	lastConn   atomic.Pointer[connAddrs]
	renewer    renewer
	liveness   liveness

	read               atomic.Int64 // bytes read from all connections to the daemon
	created            time.Time
	lastRead           atomic.Int64 // when the last of them was read, as a duration since created
	received, repaired atomic.Int64
	join               atomic.Pointer[multicast.JoinKind]
}

// connAddrs holds the local and remote addresses of a connection.
type connAddrs struct{ local, peer netip.AddrPort }

// New validates the URL and returns a client for the daemon. It makes no request.
func New(config Config) (*Daemon, error) {
	config.Log = cmp.Or(config.Log, slog.Default())
	config.Timeout = cmp.Or(config.Timeout, timeout)
	rawURL := config.URL
	if !strings.Contains(rawURL, "://") {
		config.URL = "http://" + rawURL
	}
	u, err := url.Parse(config.URL)
	if err != nil || !isValidURL(u) {
		shown := withoutPassword(rawURL)
		return nil, wire.BadSetting(
			fmt.Errorf("%q is not the URL of the %s: write it like http://host:port", shown, config.Role))
	}
	if u.User != nil {
		if config.Token != "" {
			return nil, wire.BadSetting(
				fmt.Errorf("the %s's URL has a password, so leave out %s", config.Role, config.TokenFlag))
		}
		bare := *u
		bare.User = nil
		config.URL = bare.String() // error messages show this URL, so it must not have the password
	}
	config.URL = strings.TrimRight(config.URL, "/")
	// net/http lets a dial outlive the request that started it, so the dialer needs its own timeout.
	if config.Dial == nil {
		config.Dial = (&net.Dialer{Timeout: 2 * timeout}).DialContext
	}
	d := &Daemon{config: config, parsedURL: u, created: time.Now()}
	d.tokens.Store(&tokenList{inOrder: []string{config.Token}, newest: config.Token})
	d.transports.Store(d.newTransports(config.TLS))
	return d, nil
}

var hostInPath = regexp.MustCompile(`@[^/]+:\d+(/|$)`)

func isValidURL(u *url.URL) bool {
	// A password that contains a slash can be parsed as a port and a path, and would then appear in messages.
	hidesPassword := hostInPath.MatchString(u.EscapedPath())
	isHTTP := u.Scheme == "http" || u.Scheme == "https"
	return isHTTP && u.Hostname() != "" && u.RawQuery == "" && u.Fragment == "" && !hidesPassword
}

// Received returns the total number of bytes read from all connections to the daemon.
func (d *Daemon) Received() units.Bytes { return units.Bytes(d.read.Load()) }

// URL returns the daemon's address.
func (d *Daemon) URL() string { return d.config.URL }

func (d *Daemon) String() string { return fmt.Sprintf("the %s at %s", d.config.Role, d.config.URL) }

// Close closes idle connections.
func (d *Daemon) Close() { d.transports.Load().closeIdle() }

// Peer returns the remote address of the most recent request, or the zero address before the first request.
func (d *Daemon) Peer() netip.AddrPort {
	if e := d.lastConn.Load(); e != nil {
		return e.peer
	}
	return netip.AddrPort{}
}

// Path returns the multicast path on the named interface. If name is empty, it uses the interface of the most recent
// connection to the daemon.
func (d *Daemon) Path(network multicast.Network, name string) (multicast.Path, error) {
	e := d.lastConn.Load()
	if e == nil {
		e = new(connAddrs)
	}
	return network.Path(name, e.local.Addr(), e.peer.Addr())
}

// call sends in as a JSON request body, and decodes the JSON response into out. Either may be nil.
func (d *Daemon) call(ctx context.Context, method, path string, in, out any) error {
	var body []byte
	header := http.Header{}
	if in != nil {
		var err error
		body, err = json.Marshal(in)
		if err != nil {
			return err
		}
		header.Set("Content-Type", "application/json")
	}
	return d.do(ctx, method, path, header, body, func(response *http.Response) error {
		if out == nil {
			return nil
		}
		if err := json.NewDecoder(io.LimitReader(response.Body, maxMessage)).Decode(out); err != nil {
			return fmt.Errorf("cannot read the answer of %v: %w", d, err)
		}
		return nil
	})
}

// withoutPassword redacts everything before the last "@" of an invalid URL, since it might be a password.
func withoutPassword(rawURL string) string {
	if at := strings.LastIndex(rawURL, "@"); at >= 0 {
		return "..." + rawURL[at:]
	}
	return rawURL
}

// dial opens a connection whose bytes count towards Received.
func (d *Daemon) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := d.config.Dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return countedConn{Conn: conn, daemon: d}, nil
}

type countedConn struct {
	net.Conn
	daemon *Daemon
}

func (c countedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if d := c.daemon; n > 0 {
		d.read.Add(int64(n))
		d.lastRead.Store(int64(time.Since(d.created)))
	}
	return n, err
}
