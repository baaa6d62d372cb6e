package origin

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// placedPin is a pin at one site.
type placedPin struct {
	wire.Order
	video   video.Manifest
	waits   bool
	problem string // why the site does not get the video
}

// placePins gives a site's capacity to its pins, oldest first. A pin that does not fit gets nothing, since a part of it
// would only push out the prefixes that the plan has chosen.
func placePins(pins wire.Orders, catalog *video.Catalog, capacity units.Bytes) (placed []placedPin) {
	free, taken := capacity, make(map[video.Version]bool)
	for _, order := range pins {
		p := placedPin{Order: order}
		isDue, _ := order.Hours.Include(time.Now()) // the hours were checked when the order was given
		p.video, _ = catalog.StoredVideo(order.ID)
		switch p.waits = !isDue; {
		case catalog.Withdrawn().Has(order.ID):
			continue
		case p.video.Size == 0:
			p.problem = "the library does not have it"
		case taken[p.video.Version]:
		case p.video.Size > free:
			p.problem = fmt.Sprintf("it does not fit: the cache has %v, and %v of that is not pinned", capacity, free)
		default:
			free, taken[p.video.Version] = free-p.video.Size, true
		}
		placed = append(placed, p)
	}
	return placed
}

func plannedPins(placed []placedPin) (pins []wire.PlannedPin) {
	for _, p := range placed {
		if p.problem == "" {
			pins = append(pins, wire.PlannedPin{Version: p.video.Version, Waits: p.waits})
		}
	}
	return pins
}

// pinStatus returns how far the sites have come with the pins among orders, in no particular order.
func (ss *sites) pinStatus(orders wire.Orders) (all []wire.PinStatus) {
	catalog, byID := ss.catalog(), make(map[string]*wire.PinStatus)
	for _, order := range orders {
		if order.Verb == wire.Pin && !catalog.Withdrawn().Has(order.ID) {
			m, _ := catalog.StoredVideo(order.ID)
			byID[order.ID] = &wire.PinStatus{ID: order.ID, Size: m.Size, Unfinished: []wire.PinProgress{}}
		}
	}
	if len(byID) == 0 {
		return nil
	}
	for _, site := range ss.known() {
		for _, p := range placePins(ss.orders().PinsAt(site.name), catalog, site.capacity) {
			if status := byID[p.ID]; status != nil {
				ss.addProgress(status, site, p)
			}
		}
	}
	for status := range maps.Values(byID) {
		slices.SortStableFunc(status.Unfinished, func(a, b wire.PinProgress) int {
			return cmp.Compare(b.Problem, a.Problem)
		})
		status.Unfinished = status.Unfinished[:min(len(status.Unfinished), wire.MaxUnfinished)]
		all = append(all, *status)
	}
	return all
}

func (ss *sites) addProgress(status *wire.PinStatus, site site, p placedPin) {
	progress := wire.PinProgress{Site: site.name, Held: ss.loop.Held(site.name, p.video.Version), Problem: p.problem}
	if status.Sites++; p.problem == "" && progress.Held >= status.Size {
		status.Done++
		return
	}
	if site.isSilent {
		progress.Problem = cmp.Or(p.problem, "the site is away")
	}
	if p.waits {
		progress.WaitsFor = p.Hours
	}
	status.Unfinished = append(status.Unfinished, progress)
}
