package daemon

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"

	"patchcast/internal/wire"
)

// Right is the access level that a route requires. Each level includes the access of the lower levels.
type Right int

// The access levels, from lowest to highest.
const (
	Anyone   Right = iota // no credentials, unless the route checks them itself
	Link                  // a signed key for the video that the path names
	Viewer                // the watch token
	Operator              // the operator's token
)

// KeyQuery is the URL query parameter that carries a signed key.
const KeyQuery = "key"

// The lifetimes of signed keys: PageKeyLifetime for a key in a watch page, and playlistKeyTTL for a key in a playlist.
// MaxKeyLifetime is the maximum for any key.
const (
	PageKeyLifetime = 24 * time.Hour
	playlistKeyTTL  = 30 * 24 * time.Hour
	MaxKeyLifetime  = 366 * 24 * time.Hour
)

// HasToken reports whether r presents token as a Bearer token or, if allowBasic is set, as a Basic auth password.
func HasToken(r *http.Request, token string, allowBasic bool) bool {
	scheme, presented, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if _, password, ok := r.BasicAuth(); ok && allowBasic {
		scheme, presented = "Bearer", password
	}
	return IsToken(presented, token) && strings.EqualFold(scheme, "Bearer")
}

// IsToken reports whether presented is the token, which is not empty.
func IsToken(presented, token string) bool {
	// Comparing hashes keeps the comparison's timing from revealing the token's length.
	got, want := sha256.Sum256([]byte(presented)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && token != ""
}

// Challenge returns a 401 error, for a request without a valid token.
func Challenge(format string, args ...any) error {
	return wire.Errorf(http.StatusUnauthorized, format, args...)
}

// authenticate returns the valid token that r presents, if any, and the access level that r has.
func (s Secrets) authenticate(r *http.Request) (string, Right) {
	// A browser or a television can send a Basic auth password, but not a Bearer token. CSRF: a browser also attaches
	// the password to a cross-site form, so Basic auth is accepted only for GET and HEAD. A form cannot set User-Agent,
	// so Basic auth is also safe on any request that has ours.
	allowBasic := r.Method == http.MethodGet || r.Method == http.MethodHead || r.UserAgent() == wire.UserAgent
	switch {
	case s.Token == "" || HasToken(r, s.Token, allowBasic):
		return s.Token, Operator
	case HasToken(r, s.WatchToken, allowBasic):
		return s.WatchToken, Viewer
	}
	return "", Anyone
}

// check returns a 401 or 403 error unless r has the needed access level. role names the daemon in the message.
func (s Secrets) check(r *http.Request, needed Right, role string) error {
	_, has := s.authenticate(r)
	key := r.URL.Query().Get(KeyQuery)
	switch {
	case has >= needed:
		return nil
	case has == Viewer:
		return Challenge("this token is for watching: the operator's is needed here")
	case needed != Link || key == "":
		return Challenge("send this %s's token as Authorization: Bearer, or in a browser as the password", role)
	}
	id, _ := VideoRoute(r)
	switch expires, valid := s.checkKey(key, id); {
	case !valid:
		return wire.Errorf(http.StatusForbidden,
			"this link is not for this video, or has been withdrawn: ask for another")
	case time.Now().After(expires):
		return wire.Errorf(http.StatusForbidden,
			"this link expired on %s: ask for another", expires.Format("2 January 2006 at 15:04 UTC"))
	}
	return nil
}

// makeKey returns a signed key: the expiry time, and an HMAC of that time and the video's id. The HMAC's secret is the
// token of the caller that requested the key, so replacing that token revokes the key.
func makeKey(token, id string, expires int64) string {
	return fmt.Sprintf("%d-%s", expires, wire.Sign(token, fmt.Sprintf("patchcast link %d %s", expires, id)))
}

// LinkSecret returns the secret with which a proxy's origin signs keys for that proxy, or "" if no key is needed. It is
// derived from the token, so it changes with that and does not reveal it.
func (s Secrets) LinkSecret() string {
	if s.Token == "" {
		return ""
	}
	return wire.Sign(s.Token, "patchcast links of the origin")
}

func (s Secrets) checkKey(key, id string) (expires time.Time, valid bool) {
	number, _, _ := strings.Cut(key, "-")
	unix, _ := strconv.ParseInt(number, 10, 64) // a malformed number fails the comparison below
	for _, token := range []string{s.Token, s.WatchToken, s.LinkSecret()} {
		valid = valid || token != "" && hmac.Equal([]byte(key), []byte(makeKey(token, id, unix)))
	}
	return time.Unix(unix, 0).UTC(), valid
}

// Key returns a signed key for the video id, valid for ttl, or "" if the daemon needs no token. r must already be
// authorised. A request that was itself authorised by a key gets the same key back, and so cannot extend its access.
func (s *Server) Key(r *http.Request, id string, ttl time.Duration) string {
	switch token, right := s.Secrets().authenticate(r); {
	case right < Viewer:
		return r.URL.Query().Get(KeyQuery)
	case token == "":
		return ""
	default:
		return makeKey(token, id, time.Now().Add(ttl+time.Second-1).Unix())
	}
}

// PassKey returns the key for the video id at a proxy that has a LinkSecret, or "" if that is empty. The key lasts as
// long as a page's, and no longer than the one that has authorised r.
func (s *Server) PassKey(r *http.Request, id, linkSecret string) string {
	if linkSecret == "" {
		return ""
	}
	expires, valid := s.Secrets().checkKey(r.URL.Query().Get(KeyQuery), id)
	if limit := time.Now().Add(PageKeyLifetime); !valid || expires.After(limit) {
		expires = limit
	}
	return makeKey(linkSecret, id, expires.Unix())
}

// Check returns a 401 or 403 error unless r has the needed access level.
func (s *Server) Check(r *http.Request, needed Right) error {
	return s.Secrets().check(r, needed, s.config.Role)
}

// withKey appends key, unless it is empty, to a URL that has no query.
func withKey(url, key string) string {
	if key == "" {
		return url
	}
	return url + "?" + KeyQuery + "=" + key
}

// HandleLinks adds the route that issues signed links. The id need not exist yet, since it may name a future event.
// direct is the route that gives the video itself.
func (s *Server) HandleLinks(direct string) {
	s.Handle("POST /v1/links", Exchange(MaxSmall, func(r *http.Request, request wire.LinkRequest) (wire.Link, error) {
		ttl := request.Seconds.Duration()
		if request.ID == "" || len(request.ID) > maxHeader/4 || ttl <= 0 || ttl > MaxKeyLifetime {
			return wire.Link{}, wire.Errorf(http.StatusBadRequest, "a link needs an id, and may last up to a year")
		}
		id, key := url.PathEscape(request.ID), s.Key(r, request.ID, ttl)
		link := wire.Link{Page: withKey("/watch/"+id, key), Play: withKey("/v1/videos/"+id+"/"+direct, key)}
		if key != "" {
			link.Expires, _ = s.Secrets().checkKey(key, request.ID)
		}
		return link, nil
	}))
}

// PageRoute is the path prefix of a video's watch page, and the route that VideoRoute returns for that page.
const PageRoute = "/watch"

// VideoRoute splits a path of the form /v1/videos/ID/ROUTE or /watch/ID. Slashes within the id may be literal or
// percent-encoded.
func VideoRoute(r *http.Request) (id, route string) {
	if id, ok := strings.CutPrefix(r.URL.Path, PageRoute+"/"); ok {
		return id, PageRoute
	}
	rest, _ := strings.CutPrefix(r.URL.Path, "/v1/videos/")
	id, route = path.Split(rest)
	return strings.TrimSuffix(id, "/"), route
}
