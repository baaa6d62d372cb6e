package origin

import (
	"cmp"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/wire"
)

// checkPublisher returns an error unless r may change what the sites do. Every site has the origin's own token, so that
// is not enough.
func (o *origin) checkPublisher(r *http.Request) error {
	secrets := o.server.Secrets()
	caller, _ := netip.ParseAddr(daemon.Caller(r))
	isOurs := r.UserAgent() == wire.UserAgent // which no page in a browser can claim
	switch {
	case daemon.HasToken(r, secrets.PublishToken, isOurs):
		return nil
	case secrets == daemon.Secrets{} && caller.IsLoopback() && isOurs:
		return nil
	case secrets.PublishToken == "":
		return wire.Errorf(http.StatusForbidden, "this needs a publish token: give the origin --publish-token-file")
	case daemon.HasToken(r, secrets.Token, isOurs):
		return wire.Errorf(http.StatusForbidden,
			"every site has this token, so it may only read: use that of the origin's --publish-token-file")
	}
	return daemon.Challenge("send the token of --publish-token-file, as Authorization: Bearer")
}

// forPublisher restricts a route to the holder of the publish token.
func (o *origin) forPublisher(handle daemon.Handler) daemon.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if err := o.checkPublisher(r); err != nil {
			return err
		}
		return handle(w, r)
	}
}

// command carries out one of the operator's commands, and returns the state of its video.
func (o *origin) command(r *http.Request, c wire.Command) (status wire.OrderStatus, err error) {
	if c.ID, err = o.subjectOf(c); err != nil {
		return status, err
	}
	if err := o.checkCommand(c); err != nil {
		return status, err
	}
	orders := wire.Orders{{Verb: c.Verb, ID: c.ID, Hours: c.Hours}}
	if len(c.Sites) > 0 {
		orders = nil
	} else if c.Verb == wire.Unpin {
		c.Sites = o.pinnedSites(c.ID) // so that those orders no longer count as in force
	}
	for _, site := range c.Sites {
		orders = append(orders, wire.Order{Verb: c.Verb, ID: c.ID, Site: site, Hours: c.Hours})
	}
	if err := o.orders.give(orders); err != nil {
		return status, err
	}
	o.config.Log.Info("the operator has given an order",
		"verb", c.Verb, "video", c.ID, "sites", len(c.Sites), "from", daemon.Caller(r))
	return o.orderStatus(slices.DeleteFunc(slices.Clone(o.orders.all()),
		func(other wire.Order) bool { return other.ID != c.ID })), nil
}

func (o *origin) pinnedSites(id string) (sites []string) {
	for _, order := range o.orders.all() {
		if order.ID == id && order.Verb == wire.Pin && order.Site != "" {
			sites = append(sites, order.Site)
		}
	}
	return sites
}

// subjectOf returns the exact id of a command's video. An order can be undone after its video has gone.
func (o *origin) subjectOf(c wire.Command) (string, error) {
	hasOrders := slices.ContainsFunc(o.orders.all(), func(known wire.Order) bool { return known.ID == c.ID })
	if c.Verb != wire.Pin && hasOrders {
		return c.ID, nil
	}
	catalog := o.sources.Catalog()
	if c.Verb != wire.Pin {
		catalog = o.sources.everything()
	}
	m, err := daemon.Find(catalog, c.ID)
	if err == nil && m.Live && c.Verb == wire.Pin {
		err = wire.Errorf(http.StatusConflict, "%q is live: pin its recording once it has ended", m.ID)
	}
	return m.ID, err
}

func (o *origin) checkCommand(c wire.Command) error {
	_, err := c.Hours.Include(time.Now())
	switch {
	case !slices.Contains([]wire.Verb{wire.Pin, wire.Unpin, wire.Withdraw, wire.Restore}, c.Verb):
		return wire.Errorf(http.StatusBadRequest, "the verb must be pin, unpin, withdraw or restore")
	case err != nil:
		return wire.Errorf(http.StatusBadRequest, "%v", err)
	case c.Hours != "" && c.Verb != wire.Pin, len(c.Sites) > 0 && !c.Verb.IsAboutPins(), len(c.Sites) > maxSites:
		return wire.Errorf(http.StatusBadRequest, "only a pin has hours or sites, and at most %d of those", maxSites)
	}
	known := slices.Concat(o.planner.Sites(), o.pinnedSites(c.ID))
	for _, site := range c.Sites {
		if !slices.Contains(known, site) {
			return wire.Errorf(http.StatusNotFound,
				"no site %.256q has reported here: patchcast status lists them", site)
		}
	}
	return nil
}

// exchangeOrders takes the orders that a proxy has brought from another origin, and returns all that this one knows.
func (o *origin) exchangeOrders(r *http.Request, brought wire.Orders) (wire.Orders, error) {
	token := o.server.Secrets().PublishToken
	if o.checkPublisher(r) != nil {
		brought = slices.DeleteFunc(brought, func(order wire.Order) bool { return !isSigned(order, token) })
	}
	if err := o.orders.add(brought); err != nil {
		o.config.Log.Error("cannot take the orders of another origin", "error", err)
	}
	return o.orders.signed(token), nil
}

func (o *origin) ordersTag() string { return o.orders.tag(o.server.Secrets().PublishToken) }

// followOrders stops offering what has been withdrawn, and offers again what has been restored.
func (o *origin) followOrders(orders wire.Orders) {
	o.sources.withdraw(orders.Withdrawn())
	o.server.EndWithdrawn(o.sources.Catalog())
}

func (o *origin) orderStatus(orders wire.Orders) wire.OrderStatus {
	status := wire.OrderStatus{Withdrawn: slices.Sorted(maps.Keys(orders.Withdrawn()))}
	status.Pins = o.sites.pinStatus(orders)
	slices.SortFunc(status.Pins, func(a, b wire.PinStatus) int { return cmp.Compare(a.ID, b.ID) })
	return status
}
