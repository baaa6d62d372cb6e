package wire

import (
	"slices"

	"patchcast/internal/video"
)

// Renditions says which rendition of a video a site takes. A viewer asks about once a second, and follows the answer.
type Renditions struct {
	// List has the full picture and then the smaller ones. Those from the chosen one on fit the site's link.
	List   []video.Manifest `json:"renditions"`
	Chosen video.Version    `json:"chosen"`
	Reason string           `json:"reason,omitempty"` // why that is not the full picture
}

// Index returns the place of a version in the list, or -1.
func (r Renditions) Index(v video.Version) int {
	return slices.IndexFunc(r.List, func(m video.Manifest) bool { return m.Version == v })
}

// Video returns the chosen rendition.
func (r Renditions) Video() video.Manifest { return r.List[r.Index(r.Chosen)] }
