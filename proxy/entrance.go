package proxy

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"

	"patchcast/internal/daemon"
	"patchcast/internal/wire"
)

// entrance returns the part of the site's entrance that does not change, for a proxy that listens at an address.
func (c *Config) entrance(listens netip.AddrPort) (e wire.Entrance, err error) {
	if e.Serves, err = daemon.ParseRanges(c.Serves); err != nil {
		return e, fmt.Errorf("--serves: %w", err)
	}
	own := url.URL{Scheme: "http", Host: listens.String()}
	if c.TLS != nil {
		own.Scheme = "https"
	}
	if listens.Addr().IsUnspecified() {
		own.Host = fmt.Sprint(":", listens.Port())
	}
	e.URL = cmp.Or(strings.TrimRight(strings.TrimSpace(c.URL), "/"), own.String())
	if err := e.Validate(); err != nil {
		return e, fmt.Errorf("--url, --serves: %w", err)
	}
	return e, nil
}

// ownAddresses returns the addresses of the subnets from which a proxy that listens at an address can be reached.
func ownAddresses(listens netip.Addr) (own []netip.Prefix) {
	all, _ := net.InterfaceAddrs() // without them, viewers choose their site from a list
	for _, address := range all {
		p, err := netip.ParsePrefix(address.String())
		if err == nil && p.Addr().IsLoopback() == listens.IsLoopback() && !p.Addr().IsLinkLocalUnicast() {
			own = append(own, p)
		}
	}
	return own[:min(len(own), wire.MaxRanges)]
}
