package upstream

import (
	"crypto/tls"
	"net/http"
	"time"
)

// tokenPair is what a daemon may take. A token cannot change at both ends in the same moment, so after a change a
// caller that is refused tries its other one, and keeps to whichever works.
type tokenPair struct {
	first, other string
	firstIsOld   bool
}

// transports hold the connections that were checked by one authority.
type transports struct {
	usual      *http.Transport
	background *http.Transport // apart, since a marking is a connection's
}

// SetCredentials changes the token and the authority. Requests that are under way go on.
func (d *Daemon) SetCredentials(token string, trust *tls.Config) {
	if old := d.tokens.Load(); token != old.first {
		d.tokens.Store(&tokenPair{first: token, other: old.first})
	}
	d.transports.Swap(d.newTransports(trust)).closeIdle()
}

// swapTokens puts the other token first, unless another request has done so.
func (d *Daemon) swapTokens(tried *tokenPair) {
	swapped := &tokenPair{first: tried.other, other: tried.first, firstIsOld: !tried.firstIsOld}
	if d.tokens.CompareAndSwap(tried, swapped) && swapped.firstIsOld {
		d.config.Log.Warn("the new token is refused, so the old one is shown until it is taken", "by", d)
	}
}

// newTransports does not use the environment's HTTP proxy: a connection must show which interface leads to the daemon.
func (d *Daemon) newTransports(trust *tls.Config) *transports {
	usual := &http.Transport{
		DialContext:         d.dial,
		TLSClientConfig:     trust,
		TLSHandshakeTimeout: 2 * patience,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 256,
		IdleConnTimeout:     30 * time.Second,
	}
	return &transports{usual: usual, background: usual.Clone()}
}

func (t *transports) closeIdle() {
	t.usual.CloseIdleConnections()
	t.background.CloseIdleConnections()
}
