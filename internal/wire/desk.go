package wire

import (
	"fmt"
	"time"
)

// DeskInterval is how often client web tells its proxy that it is running.
const DeskInterval = 15 * time.Second

// DeskRoute is the path under which client web serves its proxy's pages.
const DeskRoute = "/desk/"

// Desk tells a proxy that client web runs on the caller's host, so that the proxy's pages there can use it.
type Desk struct {
	Port   uint16 `json:"port"` // on 127.0.0.1
	Secret string `json:"secret"`
}

// DeskAnnouncement is what a desk sends every DeskInterval.
type DeskAnnouncement struct {
	Desk
	// Waits lets the proxy hold back its answer until the next announcement is due, or a rehearsal begins.
	Waits bool   `json:"waits,omitempty"`
	Heard *Heard `json:"rehearsal,omitempty"`
}

// DeskAnswer is a proxy's answer to a DeskAnnouncement.
type DeskAnswer struct {
	Rehearsal *Rehearsal `json:"rehearsal,omitempty"`
}

// Pass returns what a page from a web origin must show, to get one video from the desk. Only the proxy and the desk
// know the secret.
func (d Desk) Pass(origin, id string) string {
	return Sign(d.Secret, fmt.Sprintf("patchcast desk %q %q", origin, id))
}

// Root returns the URL under which such a page finds the video's routes.
func (d Desk) Root(origin, id string) string {
	return fmt.Sprintf("http://127.0.0.1:%d%s%s/", d.Port, DeskRoute, d.Pass(origin, id))
}
