// Package daemon is the HTTP server that the origin and the proxy share: access control, readiness, error responses,
// clean shutdown, and the routes for videos and leases.
package daemon

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"patchcast/internal/daemon/quicktcp"
	"patchcast/internal/memo"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Config configures a Server.
type Config struct {
	Role       string // "origin" or "proxy", for messages
	Starting   string // what the daemon is doing until it is ready, for the 503 message
	Secrets    Secrets
	Open       bool
	TLS        *tls.Config // default: plain HTTP
	MaxViewers int         // default: DefaultViewers
	DSCP       DSCP        // for patches and repairs
	FrontEnds  string      // trusted reverse proxies, as comma-separated addresses and CIDR ranges
	Log        *slog.Logger
}

// Server is a daemon's HTTP server. It answers 503 until SetReady is called.
type Server struct {
	config             Config
	listener           net.Listener
	addr               netip.AddrPort
	mux                *http.ServeMux
	frontEnds          frontEnds
	keys               keyring
	reach              *reach
	ready              atomic.Bool
	sent               atomic.Int64
	viewers, granted   atomic.Int64
	received, repaired atomic.Int64 // byte counts, as reported by receivers
	began              time.Time
	leases             leaseTable[*Grant]
	warnUnmarked       sync.Once
	handling           handlers
	transfers          transfers
	link               Uplink        // nil at an origin
	ordersTag          func() string // nil at a proxy
	health             health
	subtitles          *memo.Cache[string, []byte] // the answers to /v1/subtitles, by the manifest's tag
}

// Handler serves a request. If it returns an error, the server sends that as the error response.
type Handler func(w http.ResponseWriter, r *http.Request) error

// NewServer returns a server whose only route is /healthz. To prevent accidental exposure, it fails if the listener is
// not on loopback and config has neither a token nor Open.
func NewServer(listener net.Listener, config Config) (*Server, error) {
	secrets := config.Secrets
	if err := secrets.Validate(); err != nil {
		return nil, err
	}
	addr, err := netip.ParseAddrPort(listener.Addr().String())
	switch {
	case err != nil:
		return nil, fmt.Errorf("cannot serve on %v: %w", listener.Addr(), err)
	case config.Open && secrets.Token != "":
		return nil, errors.New("--open and --token-file contradict each other: give one")
	case !config.Open && secrets.Token == "" && !addr.Addr().IsLoopback():
		return nil, fmt.Errorf("%v can be reached from the network: give --token-file, or --open to serve anyone", addr)
	}
	frontEnds, err := ParseRanges(config.FrontEnds)
	if err != nil {
		return nil, fmt.Errorf("--front-ends: %w", err)
	}
	config.MaxViewers = cmp.Or(config.MaxViewers, DefaultViewers)
	listener = quicktcp.Listener(listener)
	if config.TLS != nil {
		listener = tls.NewListener(listener, config.TLS)
	}
	s := &Server{
		config:    config,
		listener:  listener,
		addr:      addr,
		began:     time.Now(),
		mux:       http.NewServeMux(),
		frontEnds: frontEnds,
		keys:      keyring{current: secrets, sessions: make(map[sessionKey]session)},
		transfers: transfers{running: make(map[*transfer]bool)},
		reach:     newReach(config.Log),
		subtitles: memo.NewBytes[string](subtitle.CacheSize),
	}
	s.AddProbes(Probe{Part: "its table of leases", Run: func() { s.leases.Len() }})
	s.HandleFor(Anyone, "GET /healthz", s.serveHealth)
	s.Handle("/", s.noRoute)
	return s, nil
}

// Addr returns the address at which the server listens.
func (s *Server) Addr() netip.AddrPort { return s.addr }

// MulticastPort returns the UDP port for the daemon's streams, which has the same number as the HTTP port. Receivers
// would need root to bind a port below 1024, so 8000 is added to those: 80 gives 8080, and 443 gives 8443.
func (s *Server) MulticastPort() uint16 {
	const firstUnprivileged, shift = 1024, 8000
	if port := s.addr.Port(); port < firstUnprivileged {
		return port + shift
	}
	return s.addr.Port()
}

// SetReady makes the server start serving its routes, and closes ready unless it is nil.
func (s *Server) SetReady(ready chan<- struct{}) {
	s.ready.Store(true)
	if ready != nil {
		close(ready)
	}
}

// Handle adds a route that requires the Viewer access level. pattern is as for http.ServeMux.
func (s *Server) Handle(pattern string, handle Handler) { s.HandleFor(Viewer, pattern, handle) }

// HandleFor adds a route that requires the access level right.
func (s *Server) HandleFor(right Right, pattern string, handle Handler) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		if !s.handling.enter() {
			s.fail(w, r, wire.Errorf(http.StatusServiceUnavailable, "the %s is stopping", s.config.Role))
			return
		}
		defer s.handling.leave()
		if r.ContentLength != 0 {
			// net/http reads the body even before an error response, so set the deadline first. Every real connection
			// supports deadlines.
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(requestTimeout))
		}
		if err := s.answer(w, r, right, handle); err != nil {
			s.fail(w, r, err)
		}
	})
}

// WrongMethod sets the Allow header to allowed, and returns a 405 error.
func WrongMethod(w http.ResponseWriter, r *http.Request, allowed string) error {
	w.Header().Set("Allow", allowed)
	return wire.Errorf(http.StatusMethodNotAllowed, "this route does not take %s", r.Method)
}

// noRoute handles a request that matches no route: 405 if the path exists for another method, and otherwise 404.
func (s *Server) noRoute(w http.ResponseWriter, r *http.Request) error {
	var allowed []string
	other := *r
	for _, other.Method = range []string{"GET", "HEAD", "POST", "PUT", "DELETE"} {
		if _, pattern := s.mux.Handler(&other); pattern != "/" {
			allowed = append(allowed, other.Method)
		}
	}
	status := http.StatusNotFound
	if len(allowed) > 0 {
		status = http.StatusMethodNotAllowed
		w.Header().Set("Allow", strings.Join(allowed, ", "))
	}
	return wire.Errorf(status, "this is a Patchcast %s, which has no route %s %s",
		s.config.Role, r.Method, r.URL.EscapedPath())
}

func (s *Server) answer(w http.ResponseWriter, r *http.Request, right Right, handle Handler) error {
	target := resourceOf(r)
	leave, err := s.authorize(r, right, target)
	if err != nil {
		return err
	}
	defer leave()
	if target.version != "" || target.id != "" {
		var remove func()
		r, remove = s.transfers.add(w, r, target)
		defer remove()
	}
	// An unknown route gets its 404 even before the daemon is ready. Otherwise a proxy that was given its own address
	// as its origin would wait for itself for ever.
	if !s.ready.Load() && r.Pattern != "/" {
		return wire.Errorf(
			http.StatusServiceUnavailable,
			"the %s is still %s: try again shortly",
			s.config.Role,
			s.config.Starting,
		)
	}
	return handle(w, r)
}

func (s *Server) fail(w http.ResponseWriter, r *http.Request, err error) {
	if byterange.IsCutShort(err) {
		level := slog.LevelDebug // usually the caller has just disconnected
		if errors.Is(err, syscall.EIO) {
			level = slog.LevelError
		}
		s.config.Log.Log(r.Context(), level, "an answer was cut short", "path", r.URL.Path, "error", err)
		return
	}
	status := wire.StatusOf(err)
	switch {
	case r.Context().Err() != nil: // the caller has disconnected, or the daemon is stopping
		status = http.StatusServiceUnavailable
	case status == 0:
		status = http.StatusInternalServerError
		s.config.Log.Error("a request failed", "path", r.URL.Path, "error", err)
	}
	Refuse(w, r, status, err)
}

// Run serves until ctx ends. It returns once every handler has returned and every lease has ended. It closes
// connections without draining them, because callers retry interrupted requests.
func (s *Server) Run(ctx context.Context) error {
	server := &http.Server{
		Handler:           s.frontEnds.handler(s.mux),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnContext:       withMarkedConn,
		ReadHeaderTimeout: requestTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeader,
		ConnState: (&connLimiter{
			limit: 1000 + connsPerViewer*s.config.MaxViewers,
			idle:  make(map[net.Conn]bool),
		}).onStateChange,
		ErrorLog: slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
	}
	stop := context.AfterFunc(ctx, func() { server.Close() })
	defer stop()
	err := server.Serve(s.listener)
	server.Close()
	s.handling.close()
	s.subtitles.Close()
	s.leases.ReleaseAll()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// Reply sends message as a JSON response.
func Reply[T any](w http.ResponseWriter, message T) error {
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(message)
}

// Exchange returns a handler that decodes a JSON request of at most maxBytes, passes it to answer, and sends the result
// as JSON.
func Exchange[In, Out any](maxBytes int64, answer func(*http.Request, In) (Out, error)) Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		var in In
		tooLarge := wire.Errorf(http.StatusRequestEntityTooLarge, "a message may have %d bytes", maxBytes)
		if r.ContentLength > maxBytes {
			return tooLarge
		}
		err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBytes)).Decode(&in)
		if errors.As(err, new(*http.MaxBytesError)) {
			return tooLarge
		} else if err != nil {
			return wire.Errorf(http.StatusBadRequest, "cannot read the request: %v", err)
		}
		out, err := answer(r, in)
		if err != nil {
			return err
		}
		return Reply(w, out)
	}
}

// Digest returns the Content-Security-Policy hash source that allows an inline style or script with the given text.
func Digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
