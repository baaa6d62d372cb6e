package wire

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// The operator gives an order at one origin. Each proxy exchanges orders with all of its origins, so the order reaches
// the standbys too. Of two orders about the same thing the later holds, and so the sequence of exchanges does not
// matter.

// Verb is what an order asks for.
type Verb string

// The verbs. Unpin undoes Pin, and Restore undoes Withdraw.
const (
	Pin      Verb = "pin"
	Unpin    Verb = "unpin"
	Withdraw Verb = "withdraw"
	Restore  Verb = "restore"
)

// IsAboutPins reports whether v is Pin or Unpin.
func (v Verb) IsAboutPins() bool { return v == Pin || v == Unpin }

// Undoes reports whether v is Unpin or Restore.
func (v Verb) Undoes() bool { return v == Unpin || v == Restore }

// MaxOrders is how many orders a daemon keeps. At most half of them may be in force.
const MaxOrders = 10_000

// Command is what the operator sends to an origin. It becomes one order for each site, or one for all.
type Command struct {
	Verb  Verb     `json:"verb"`
	ID    string   `json:"id"`
	Sites []string `json:"sites,omitempty"`
	Hours Hours    `json:"hours,omitempty"`
}

// Order is the operator's last word on one thing: whether a video is withdrawn, or whether it is pinned at a site.
type Order struct {
	Verb  Verb   `json:"verb"`
	ID    string `json:"id"`
	Site  string `json:"site,omitempty"` // default: every site
	Hours Hours  `json:"hours,omitempty"`
	Given int64  `json:"given_unix_ms"`
	// Signature shows an origin that the order comes from the holder of its publish token, and not from a proxy.
	Signature string `json:"signature,omitempty"`
}

// Orders has at most one order on each thing, oldest first.
type Orders []Order

// Merge returns the later order on each thing. Of two that are equally old it takes the one in more, whose signature
// is fresher. Beyond MaxOrders it drops the oldest of those that undo another.
func (orders Orders) Merge(more Orders) Orders {
	type subject struct {
		isPin    bool
		id, site string
	}
	all := slices.Concat(orders, more)
	slices.SortStableFunc(all, func(a, b Order) int {
		return cmp.Or(cmp.Compare(a.Given, b.Given), cmp.Compare(a.ID, b.ID), cmp.Compare(a.Site, b.Site),
			cmp.Compare(a.Verb, b.Verb))
	})
	merged, seen := Orders{}, make(map[subject]bool)
	for _, o := range slices.Backward(all) {
		if s := (subject{o.Verb.IsAboutPins(), o.ID, o.Site}); !seen[s] {
			merged, seen[s] = append(merged, o), true
		}
	}
	slices.Reverse(merged)
	excess := len(merged) - MaxOrders
	return slices.DeleteFunc(merged, func(o Order) bool {
		isDropped := excess > 0 && o.Verb.Undoes()
		if isDropped {
			excess--
		}
		return isDropped
	})
}

// Withdrawn returns the ids that are withdrawn.
func (orders Orders) Withdrawn() video.Withdrawn {
	ids := make(video.Withdrawn)
	for _, o := range orders {
		if o.Verb == Withdraw {
			ids.Add(o.ID)
		}
	}
	return ids
}

// PinsAt returns the pins that hold at a site, oldest first. Of an order for that site and one for all, the later
// holds.
func (orders Orders) PinsAt(site string) (pins Orders) {
	seen := make(map[string]bool)
	for _, o := range slices.Backward(orders) {
		if o.Verb.IsAboutPins() && (o.Site == "" || o.Site == site) && !seen[o.ID] {
			if seen[o.ID] = true; o.Verb == Pin {
				pins = append(pins, o)
			}
		}
	}
	slices.Reverse(pins)
	return pins
}

// Hours is a part of each day, such as 22:00-06:00. The empty string is the whole day.
type Hours string

// Include reports whether t, by the clock of its own zone, is within the hours. It fails if they are malformed.
func (h Hours) Include(t time.Time) (bool, error) {
	if h == "" {
		return true, nil
	}
	minuteOf := func(t time.Time) int { return 60*t.Hour() + t.Minute() }
	var ends []int
	for word := range strings.SplitSeq(strings.ReplaceAll(string(h), "–", "-"), "-") {
		if word = strings.TrimSpace(word); !strings.Contains(word, ":") {
			word += ":00"
		}
		at, err := time.Parse("15:04", strings.Replace(word, "24:00", "0:00", 1))
		if err != nil {
			ends = nil
			break
		}
		ends = append(ends, minuteOf(at))
	}
	if len(ends) != 2 || ends[0] == ends[1] {
		return false, fmt.Errorf("%.40q is not a part of the day: write it like 22:00-06:00", string(h))
	}
	const day = 24 * 60
	return (minuteOf(t)-ends[0]+day)%day < (ends[1]-ends[0]+day)%day, nil
}

// PlannedPin marks a video in a Plan that the proxy is to fetch whole, whether or not anyone watches it.
type PlannedPin struct {
	Version video.Version `json:"version"`
	Waits   bool          `json:"waits,omitempty"` // it is outside the pin's hours
}

// PinStatus is how far the sites have come with a pinned video.
type PinStatus struct {
	ID   string      `json:"id"`
	Size units.Bytes `json:"size_bytes"`
	// Sites counts the sites at which the video is pinned, and Done those that hold all of it.
	Sites int `json:"sites"`
	Done  int `json:"done"`
	// Unfinished lists the first MaxUnfinished of the other sites. Those with a problem come first.
	Unfinished []PinProgress `json:"unfinished"`
}

// MaxUnfinished limits PinStatus.Unfinished.
const MaxUnfinished = 20

// PinProgress is how far one site has come with a pinned video.
type PinProgress struct {
	Site     string      `json:"site"`
	Held     units.Bytes `json:"held_bytes"`
	WaitsFor Hours       `json:"waits_for,omitempty"`
	Problem  string      `json:"problem,omitempty"`
}

// OrderStatus is the part of the origin's status that tells of the operator's orders.
type OrderStatus struct {
	Pins      []PinStatus `json:"pins,omitempty"`
	Withdrawn []string    `json:"withdrawn,omitempty"`
}
