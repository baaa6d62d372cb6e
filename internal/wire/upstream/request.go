package upstream

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
)

const maxRedirects = 5

// call is one logical request to a daemon. Redirects and retries can turn it into several HTTP exchanges.
type call struct {
	method string
	path   string
	token  string
	header http.Header
	body   []byte
	read   func(*http.Response) error // consumes a successful response
}

// followUp describes a response that requires another exchange: a redirect, or a retry because the server is busy.
type followUp struct {
	to        *url.URL // the target of a redirect; nil for a retry
	permanent bool
	wait      time.Duration // the delay that Retry-After asks for
	refusal   error         // the error to return if the retries time out
}

// do makes a request and passes a successful response to read. After a 401 it tries the other tokens. An HTTP error
// response is returned as a *wire.Error.
func (d *Daemon) do(
	ctx context.Context, method, path string, header http.Header, body []byte, read func(*http.Response) error,
) error {
	tokens := d.tokens.Load()
	r := call{method: method, path: path, token: tokens.inOrder[0], header: header, body: body, read: read}
	err := d.follow(ctx, r)
	for _, r.token = range tokens.inOrder[1:] {
		if wire.StatusOf(err) != http.StatusUnauthorized {
			break
		}
		if err = d.follow(ctx, r); wire.StatusOf(err) != http.StatusUnauthorized {
			d.promoteToken(r.token, tokens)
		}
	}
	return err
}

// follow performs a call. It follows redirects, and retries with backoff while the server is busy.
func (d *Daemon) follow(ctx context.Context, r call) error {
	target := d.base() + r.path
	began, backoff := time.Now(), wait.Backoff{Min: 2 * minRetry, Max: busyTimeout}
	for redirects, allPermanent := 0, true; ; {
		next, err := d.exchange(ctx, r, target)
		if next == nil {
			return err
		}
		if next.to == nil {
			delay := max(next.wait, backoff.Jittered())
			if time.Since(began)+delay > busyTimeout || !wait.For(ctx, delay) {
				return next.refusal
			}
			continue
		}

		redirects++
		if err := d.mayFollow(target, next.to, redirects); err != nil {
			return err
		}
		target = next.to.String()
		allPermanent = allPermanent && next.permanent
		if base, ok := strings.CutSuffix(target, r.path); ok && allPermanent {
			d.redirected.Store(&base) // later requests skip the redirect's round trip
		}
	}
}

func (d *Daemon) base() string {
	if moved := d.redirected.Load(); moved != nil {
		return *moved
	}
	return d.config.URL
}

func (d *Daemon) mayFollow(from string, to *url.URL, redirects int) error {
	switch {
	case redirects > maxRedirects:
		return wire.Errorf(http.StatusMisdirectedRequest,
			"%v redirects more than %d times: check its front end", d, maxRedirects)
	case to.Scheme != "https" && (to.Scheme != "http" || strings.HasPrefix(from, "https:")):
		return wire.Errorf(http.StatusMisdirectedRequest,
			"%v redirects to %s, which is less secure: check its front end", d, to.Redacted())
	}
	return nil
}

// exchange sends one HTTP request to target. It returns a followUp if the response requires another request.
func (d *Daemon) exchange(ctx context.Context, r call, target string) (*followUp, error) {
	caller := ctx
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(d.liveness.abandonContext(), func() { cancel(errAbandoned) })()
	recordFailure := func() {
		if caller.Err() == nil {
			d.liveness.recordFailure()
		}
	}
	var connected time.Time
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(c httptrace.GotConnInfo) {
		connected = time.Now()
		local, _ := netip.ParseAddrPort(c.Conn.LocalAddr().String())
		peer, _ := netip.ParseAddrPort(c.Conn.RemoteAddr().String())
		d.lastConn.Store(&connAddrs{local, peer})
	}})
	request, err := d.newRequest(ctx, r, target)
	if err != nil {
		return nil, err
	}

	watchdog := time.AfterFunc(d.config.Timeout, func() {
		cancel(d.timeoutCause(r))
		d.Close() // the idle connections may be dead too, for example if this host's address has changed
	})
	transport := d.transports.Load().foreground
	if r.header.Get(wire.PriorityHeader) == wire.Background {
		transport = d.transports.Load().background
	}
	d.liveness.recordRequest()
	response, err := transport.RoundTrip(request)
	watchdog.Stop()
	if err != nil {
		recordFailure()
		if ctx.Err() == nil {
			d.redirected.Store(nil) // the redirect's target may be stale, so go back to the configured URL
		}
		return nil, d.unreachable(err)
	}
	defer response.Body.Close()
	if r.header.Get(wire.LeaseHeader) == "" || response.StatusCode == http.StatusPartialContent {
		d.roundTrips.record(time.Since(connected), time.Now()) // other answers to a repair may have waited for a stream
	}
	d.liveness.recordResponse(response.StatusCode)
	response.Body = timeoutBody{response.Body, watchdog, d.config.Timeout, recordFailure}
	if response.StatusCode >= http.StatusMultipleChoices {
		return d.handleNonSuccess(request, response)
	}
	if err := r.read(response); err != nil {
		return nil, err
	}
	// net/http reuses the connection only if the body is read to its end.
	_, _ = io.CopyN(io.Discard, response.Body, 1024)
	return nil, nil
}

func (d *Daemon) newRequest(ctx context.Context, r call, target string) (*http.Request, error) {
	request, err := http.NewRequestWithContext(ctx, r.method, target, bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	request.Header = r.header.Clone()
	request.Header.Set("User-Agent", wire.UserAgent)
	switch password, _ := d.parsedURL.User.Password(); {
	case !d.isOwnHost(request.URL):
	case r.token != "":
		request.Header.Set("Authorization", "Bearer "+r.token)
	case d.parsedURL.User != nil:
		request.SetBasicAuth(d.parsedURL.User.Username(), password)
	}
	if e := d.lastConn.Load(); e != nil && r.method != http.MethodGet {
		request.Header.Set(wire.FromHeader, e.local.Addr().String())
	}
	return request, nil
}

// isOwnHost reports whether u is on the configured host, which is the only host that may be sent the credentials.
func (d *Daemon) isOwnHost(u *url.URL) bool {
	return strings.EqualFold(u.Hostname(), d.parsedURL.Hostname())
}

func (d *Daemon) unreachable(err error) error {
	if wire.IsFull(err) {
		return err
	}
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		flag := strings.Replace(d.config.TokenFlag, "token", "ca", 1)
		return wire.Errorf(http.StatusForbidden,
			"cannot trust %v (%v): check its name, or give its authority with %s", d, untrusted.Err, flag)
	}
	advice := "check that it is running, and the address"
	switch {
	case errors.As(err, new(tls.RecordHeaderError)):
		advice = "if it has no TLS, write http://"
	case d.parsedURL.Port() == "" && d.parsedURL.Scheme == "http":
		advice += ", which has no port: an origin's is usually 8400, and a proxy's 8401"
	}
	return mark(fmt.Errorf("cannot reach %v (%w): %s", d, rootCause(err), advice), ErrUnreachable)
}

// timeoutCause returns the error for a request that has timed out. If bytes have come on other connections meanwhile,
// the daemon can be reached, and a video should wait for it as for a full link.
func (d *Daemon) timeoutCause(r call) error {
	silence := time.Since(d.created) - time.Duration(d.lastRead.Load())
	if r.method == http.MethodGet && silence < d.config.Timeout*9/10 {
		return wire.Fullf("the %s, or the link to it, is overloaded: no answer in %v", d.config.Role, d.config.Timeout)
	}
	return fmt.Errorf("no answer in %v", d.config.Timeout)
}

// rootCause returns the innermost error in err's chain. That drops prefixes such as "dial tcp ...: connect:", which
// would repeat the address in our own message.
func rootCause(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}

// retryAfter returns the delay in a response's Retry-After header, which is either a number of seconds or a date.
func retryAfter(response *http.Response) time.Duration {
	value := response.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(value); err == nil {
		return time.Until(at)
	}
	return 0
}

// timeoutBody is a response body with a timeout on each Read. The timer runs only during a Read, so that a slow
// consumer is not mistaken for a silent daemon.
type timeoutBody struct {
	io.ReadCloser
	watchdog *time.Timer
	timeout  time.Duration
	failed   func()
}

func (b timeoutBody) Read(p []byte) (int, error) {
	b.watchdog.Reset(b.timeout)
	defer b.watchdog.Stop()
	n, err := b.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		b.failed()
	}
	return n, err
}
