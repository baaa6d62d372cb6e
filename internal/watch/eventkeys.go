package watch

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"patchcast/internal/daemon"
)

// eventKeys remembers the key in each player's playlist of an event. A key holds its time of issue, so a player that
// signs in with a password would otherwise find every URL changed at each reload.
type eventKeys struct {
	byPlayer *lru.Cache[[sha256.Size]byte, issuedKey]
}

type issuedKey struct {
	key              string
	issued, reloaded time.Time
}

// reloadTimeout is how long a player may go without reloading a playlist, and still find the same key in it.
const reloadTimeout = 10 * time.Minute

func newEventKeys() *eventKeys {
	byPlayer, _ := lru.New[[sha256.Size]byte, issuedKey](10 * daemon.DefaultViewers) // fails only for a size below 1
	return &eventKeys{byPlayer: byPlayer}
}

// keep replaces the key in query with the one that r's player was last given, if there is one.
func (k *eventKeys) keep(r *http.Request, query url.Values) {
	password := r.Header.Get("Authorization")
	if password == "" || !query.Has(daemon.KeyQuery) {
		return
	}
	player, now := sha256.Sum256(fmt.Appendf(nil, "%q %q", password, fmt.Sprint(viewerOf(r)))), time.Now()
	last, _ := k.byPlayer.Get(player)
	if now.Sub(last.reloaded) > reloadTimeout || now.Sub(last.issued) > daemon.PageKeyLifetime-reloadTimeout {
		last = issuedKey{key: query.Get(daemon.KeyQuery), issued: now}
	}
	last.reloaded = now
	k.byPlayer.Add(player, last)
	query.Set(daemon.KeyQuery, last.key)
}
