package cli

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime/debug"
	"strings"
	"syscall"

	"patchcast/internal/daemon"
	"patchcast/internal/disk/textfile"
	"patchcast/multicast"
)

// Daemon has the flags that mean the same to the origin and the proxy.
type Daemon struct {
	TokenFile  string      `placeholder:"FILE" help:"Callers must send the token in this file."`
	Open       bool        `help:"Serve anyone. Beyond loopback, this or --token-file is required."`
	TLSCert    string      `name:"tls-cert" and:"tls" placeholder:"FILE" help:"Serve HTTPS, with the certificate in this PEM file."`
	TLSKey     string      `name:"tls-key" and:"tls" placeholder:"FILE" help:"Its key."`
	Encrypt    bool        `help:"Encrypt the multicast. Its keys go to callers over HTTP, so use TLS too."`
	FrontEnds  string      `placeholder:"LIST" help:"The web servers in front, besides any on loopback, whose X-Forwarded headers are believed: addresses or ranges, with commas."`
	MaxViewers int         `default:"20000" placeholder:"N" help:"Refuse viewers past this many (${default}). At the origin, each proxy counts once for each stream."`
	MaxStreams int         `default:"10000" placeholder:"N" help:"Refuse viewers who would need a stream past this many (${default})."`
	Interface  string      `placeholder:"NAME" help:"Where to multicast. Default: the interface that leads to each receiver."`
	TTL        int         `name:"ttl" default:"32" placeholder:"N" help:"The time to live of multicast packets (${default})."`
	Burst      int         `default:"16" placeholder:"N" help:"The most packets of one stream that leave back to back (${default}). Up to 48 saves CPU, where queues are deep."`
	DSCP       daemon.DSCP `name:"dscp" default:"AF31" placeholder:"NAME" help:"The marking of streams, by name or number (${default}). Cache fill is marked LE."`
	LogLevel   string      `type:"name" default:"info" enum:"debug,info,warn,error" placeholder:"LEVEL" help:"One of ${enum} (${default})."`
}

// Started is what the flags come to.
type Started struct {
	Listener net.Listener
	Token    string
	TLS      *tls.Config
	Log      *slog.Logger
}

// Start checks the flags, and listens.
func (d Daemon) Start(listen string) (s Started, err error) {
	if d.TTL < 1 || d.TTL > 255 {
		return s, Usagef("--ttl: %d is not between 1 and 255", d.TTL)
	}
	if d.Burst < 1 || d.Burst > multicast.MaxBurst {
		return s, Usagef("--burst: %d is not between 1 and %d", d.Burst, multicast.MaxBurst)
	}
	if d.MaxViewers < 1 || d.MaxStreams < 1 || d.MaxViewers > 1e8 {
		return s, Usagef("--max-viewers and --max-streams must be from 1 to a hundred million")
	}
	s.Token, err = Token("--token-file", d.TokenFile)
	if err != nil {
		return s, err
	}
	if d.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(d.TLSCert, d.TLSKey)
		if err != nil {
			return s, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		s.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	}
	var level slog.Level
	if err := level.UnmarshalText([]byte(d.LogLevel)); err != nil {
		return s, Usagef("--log-level: %w", err)
	}
	s.Listener, err = net.Listen("tcp", listen)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return s, fmt.Errorf(
			"%s is already in use: stop what listens there, or choose another address with --listen",
			listen,
		)
	case err != nil:
		return s, fmt.Errorf("--listen: %w (write an address of this host as host:port)", err)
	}
	if os.Getenv("GOGC") == "" {
		// The default lets the heap double. Most of it is blocks and tables with no pointers, so collecting costs
		// little.
		debug.SetGCPercent(40)
	}
	s.Log = Log(level)
	if d.Encrypt && s.TLS == nil {
		s.Log.Warn("--encrypt without TLS: its keys, and all that goes by unicast, are in the clear")
	}
	return s, nil
}

// Log returns a log to standard error.
func Log(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}

// Token reads the token in the file that a flag names, if it names one.
func Token(flag, path string) (string, error) {
	if path == "" {
		return "", nil
	}
	text, err := textfile.Read(path, 4096)
	if err != nil {
		return "", fmt.Errorf("%s: %w", flag, err)
	}
	token := strings.TrimSpace(text)
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("%s: %s must hold one line of ASCII text, the token", flag, path)
	}
	return token, nil
}
