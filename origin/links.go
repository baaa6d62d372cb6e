package origin

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"patchcast/internal/daemon"
)

// followLink sends a viewer to a video's page at their own site, or at the one that they have chosen.
func (o *origin) followLink(w http.ResponseWriter, r *http.Request) error {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Referrer-Policy", "no-referrer")
	id, query := r.PathValue("id"), r.URL.Query()
	if o.sources.Catalog().Withdrawn().Has(id) {
		_, err := daemon.Find(o.sources.Catalog(), id)
		return err
	}
	viewer, _ := netip.ParseAddr(daemon.Caller(r))
	all := slices.DeleteFunc(o.sites.known(), func(s site) bool { return s.entrance == nil })
	own, found := siteOf(all, viewer)
	if query.Has("site") {
		at := slices.IndexFunc(all, func(s site) bool { return s.name == query.Get("site") })
		if found = at >= 0; found {
			own = all[at]
		}
	}
	if found && own.isUp() {
		query.Del("site")
		query.Del(daemon.KeyQuery)
		if key := o.server.PassKey(r, id, own.entrance.Secret); key != "" {
			query.Set(daemon.KeyQuery, key)
		}
		http.Redirect(w, r, own.pageFor(r, viewer, id, query), http.StatusFound)
		return nil
	}

	notice := daemon.Notice{
		Title: id, Text: "Your network belongs to none of the sites. Choose the one that is nearest to you.",
	}
	for _, s := range all {
		if query.Set("site", s.name); s.isUp() {
			notice.Choices = append(notice.Choices, daemon.Choice{Name: s.name, Link: "?" + query.Encode()})
		}
	}
	if notice.Retries = len(notice.Choices) == 0; notice.Retries {
		notice.Text = "No site can show this video at the moment. This page will try again by itself."
	} else if found {
		notice.Text = "The site " + own.name + " does not answer. Choose another that is near you."
	}
	notice.Send(w, http.StatusOK)
	return nil
}

// isUp reports whether the site has missed at most one report. A viewer who is sent to a dead proxy gets no second try.
func (s site) isUp() bool { return time.Since(s.reported) < 5*s.interval/2 }

// siteOf returns the site with the narrowest range that has a viewer. Among equals it takes the first that is up.
func siteOf(all []site, viewer netip.Addr) (best site, found bool) {
	narrowest := -1
	for _, s := range all {
		if bits := s.match(viewer); bits > narrowest || bits >= 0 && bits == narrowest && !best.isUp() {
			best, narrowest = s, bits
		}
	}
	return best, narrowest >= 0
}

// match returns the prefix length of the site's narrowest range that has a viewer, or -1.
func (s site) match(viewer netip.Addr) int {
	ranges, bits := s.entrance.Serves, -1
	if len(ranges) == 0 {
		ranges = s.entrance.Addresses
		if viewer.IsLoopback() && s.source.IsLoopback() {
			bits = 0 // the viewer, the proxy and the origin are on one host
		}
	}
	for _, p := range ranges {
		if p.Contains(viewer) {
			bits = max(bits, p.Bits())
		}
	}
	return bits
}

// pageFor returns the URL of a video's page at the site. A proxy that listens on every address is named by the one in
// the viewer's subnet, or else by the one from which it reports.
func (s site) pageFor(r *http.Request, viewer netip.Addr, id string, query url.Values) string {
	base, _ := url.Parse(s.entrance.URL) // it was checked when it was reported
	if base.Hostname() == "" {
		host := s.source.String()
		at := slices.IndexFunc(s.entrance.Addresses, func(p netip.Prefix) bool { return p.Contains(viewer) })
		if at >= 0 {
			host = s.entrance.Addresses[at].Addr().String()
		} else if s.source.IsLoopback() {
			host = (&url.URL{Host: r.Host}).Hostname()
		}
		base.Host = net.JoinHostPort(host, base.Port())
	}
	page := base.String() + daemon.PageRoute + "/" + url.PathEscape(id)
	if len(query) > 0 {
		page += "?" + query.Encode()
	}
	return page
}
