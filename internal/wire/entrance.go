package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
)

// Entrance tells the origin which viewers to send to a proxy, and how.
type Entrance struct {
	// URL is where viewers reach the proxy. Its host is empty if the proxy listens on every address.
	URL string `json:"url"`
	// Addresses are the proxy's own, each with the length of its subnet.
	Addresses []netip.Prefix `json:"addresses,omitempty"`
	// Serves lists the viewers' ranges. Default: the subnets of Addresses.
	Serves []netip.Prefix `json:"serves,omitempty"`
	// Secret signs keys that the proxy accepts. It is empty if the proxy needs none.
	Secret string `json:"secret,omitempty"`
}

// MaxRanges limits Entrance.Addresses and Entrance.Serves.
const MaxRanges = 1024

// Validate checks an entrance that came from the network or from flags.
func (e Entrance) Validate() error {
	const maxLength = 2048
	switch u, err := url.Parse(e.URL); {
	case len(e.URL) > maxLength || len(e.Secret) > maxLength || max(len(e.Addresses), len(e.Serves)) > MaxRanges:
		return fmt.Errorf("a site may serve %d ranges, at a URL of %d bytes", MaxRanges, maxLength)
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "":
		return errors.New("the URL is not a web address: write it like https://video.example.org")
	case u.User != nil || strings.ContainsAny(e.URL, "?#"):
		return errors.New("the URL goes to every viewer, so it may have no password, query or fragment")
	}
	return nil
}
