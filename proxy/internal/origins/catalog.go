package origins

import (
	"patchcast/internal/video"
)

// StandIn returns what a site offers while it uses a standby, given what the first origin was last known to have.
//
// Nothing says which of two versions is the newer, so an id keeps the first origin's. If the standby lacks that, the
// video is absent: it is not listed, and what the site holds of it still plays. The ids of those are returned too.
func StandIn(first, standby *video.Catalog) (offered *video.Catalog, lacked []string) {
	var videos []video.Manifest
	taken := make(map[string]bool)
	for _, m := range first.All() {
		taken[m.ID] = true
		wasAbsent := m.Absent
		m.Absent = !has(standby, m.Version)
		if m.Absent && !wasAbsent {
			lacked = append(lacked, m.ID)
		}
		videos = append(videos, m)
	}
	for _, m := range standby.All() {
		if _, isKnown := first.Version(m.Version); !isKnown && !taken[m.ID] {
			videos = append(videos, m)
		}
	}
	return video.NewCatalog(videos), lacked
}

func has(library *video.Catalog, v video.Version) bool {
	m, ok := library.Version(v)
	return ok && !m.Absent
}
