package proxy

import (
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"patchcast/internal/daemon"
	"patchcast/internal/wire"
)

// desks knows the hosts on which client web runs. A page tries to reach loopback only there, since a browser may ask
// its user before it allows that.
type desks struct {
	byAddress *lru.Cache[string, knownDesk]
}

type knownDesk struct {
	wire.Desk
	heard time.Time
}

const maxDesks, maxDeskSize = 100_000, 256

func newDesks() desks {
	byAddress, _ := lru.New[string, knownDesk](maxDesks) // fails only for a size below 1
	return desks{byAddress}
}

func (ds desks) add(r *http.Request, d wire.Desk) (struct{}, error) {
	if d.Port == 0 || d.Secret == "" {
		return struct{}{}, wire.Errorf(http.StatusBadRequest, "a desk needs a port and a secret")
	}
	ds.byAddress.Add(daemon.Caller(r), knownDesk{d, time.Now()})
	return struct{}{}, nil
}

// of returns the desk on the host that has made r.
func (ds desks) of(r *http.Request) (wire.Desk, bool) {
	d, ok := ds.byAddress.Peek(daemon.Caller(r))
	return d.Desk, ok && time.Since(d.heard) < 3*wire.DeskInterval
}
