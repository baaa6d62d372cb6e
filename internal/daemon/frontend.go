package daemon

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"patchcast/internal/wire"
)

// frontEnds lists the reverse proxies whose X-Forwarded headers are trusted. Loopback addresses are always trusted.
type frontEnds []netip.Prefix

// ParseRanges parses a comma-separated list of IP addresses and CIDR ranges.
func ParseRanges(list string) (ranges []netip.Prefix, err error) {
	for _, word := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' }) {
		if addr, err := netip.ParseAddr(word); err == nil {
			ranges = append(ranges, netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()))
			continue
		}
		prefix, err := netip.ParsePrefix(word)
		if err != nil {
			return nil, fmt.Errorf("%q is not an address or a range: write them like 10.0.0.5,10.1.0.0/24", word)
		}
		ranges = append(ranges, prefix)
	}
	return ranges, nil
}

func (f frontEnds) has(addr netip.Addr) bool {
	return addr.IsLoopback() || slices.ContainsFunc(f, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// parseAddr parses an IP address with an optional port. It returns the zero address if text is invalid.
func parseAddr(text string) netip.Addr {
	text = strings.TrimSpace(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().Unmap().WithZone("")
	}
	addr, _ := netip.ParseAddr(strings.Trim(text, "[]"))
	return addr.Unmap().WithZone("")
}

// viewerOf returns the address of the viewer behind a trusted front end. Each hop appends its caller to
// X-Forwarded-For, so the rightmost entry that is not a trusted front end is the furthest one that cannot be forged.
// Without X-Forwarded-For, it uses the address that the caller itself gives in wire.FromHeader.
func (f frontEnds) viewerOf(r *http.Request) (viewer netip.Addr) {
	hops := strings.Join(r.Header.Values("X-Forwarded-For"), ",")
	for _, hop := range slices.Backward(strings.Split(cmp.Or(hops, r.Header.Get(wire.FromHeader)), ",")) {
		addr := parseAddr(hop)
		if !addr.IsValid() {
			break
		}
		viewer = addr
		if !f.has(addr) {
			break
		}
	}
	return viewer
}

type forwardedKey struct{}

// handler wraps mux so that a request from a trusted front end gets the viewer's address and the unprefixed path.
func (f frontEnds) handler(mux *http.ServeMux) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !f.has(parseAddr(r.RemoteAddr)) {
			mux.ServeHTTP(w, r)
			return
		}
		r = r.WithContext(context.WithValue(r.Context(), forwardedKey{}, true))
		if viewer := f.viewerOf(r); viewer.IsValid() {
			r.RemoteAddr = netip.AddrPortFrom(viewer, 0).String()
		}
		// Some front ends strip their path prefix and some do not. Strip it if the full path matches no route.
		if prefix := ForwardedPrefix(r); prefix != "" && strings.HasPrefix(r.URL.Path, prefix+"/") {
			if _, pattern := mux.Handler(r); pattern == "/" {
				http.StripPrefix(prefix, mux).ServeHTTP(w, r)
				return
			}
		}
		mux.ServeHTTP(w, r)
	})
}

// forwarded returns the first value of the header X-Forwarded-<name>, or "" unless r came from a trusted front end.
func forwarded(r *http.Request, name string) string {
	if r.Context().Value(forwardedKey{}) == nil {
		return ""
	}
	first, _, _ := strings.Cut(r.Header.Get("X-Forwarded-"+name), ",")
	return strings.TrimSpace(first)
}

// ForwardedPrefix returns the path prefix under which a trusted front end serves the daemon (X-Forwarded-Prefix), or ""
// if there is none.
func ForwardedPrefix(r *http.Request) string {
	prefix := forwarded(r, "Prefix")
	if unescaped, err := url.PathUnescape(prefix); err == nil {
		prefix = unescaped
	}
	return strings.TrimSuffix(path.Clean("/"+prefix), "/")
}

// BaseURL returns the daemon's URL as the caller sees it, without a trailing slash.
func BaseURL(r *http.Request) string {
	base := url.URL{Scheme: "http", Host: r.Host, Path: ForwardedPrefix(r)}
	if r.TLS != nil {
		base.Scheme = "https"
	}
	if scheme := strings.ToLower(forwarded(r, "Proto")); scheme == "http" || scheme == "https" {
		base.Scheme = scheme
	}
	if host := forwarded(r, "Host"); host != "" && httpguts.ValidHostHeader(host) {
		base.Host = host
	}
	return base.String()
}
