// Package watch serves viewers who have no client: browsers, televisions and plain players.
//
// One [Site] has the pages (pages.go), a video at the pace of play (play.go), HLS (hls.go), and an MPEG-TS as
// fragmented MP4 (the package remux). It runs in a proxy, where the WAN is shared, and in client web, where the LAN is
// too. They differ only in their [Library], which gives each viewer a [Viewing] (viewings.go).
package watch

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Library is where a site's videos come from.
type Library interface {
	Videos(ctx context.Context) ([]video.Manifest, error)
	Find(ctx context.Context, id string) (video.Manifest, error)
	Segments(ctx context.Context, m video.Manifest) (video.Segments, error)
	Subtitles(ctx context.Context, m video.Manifest) ([]subtitle.Track, error)
	// Open begins a viewing, which outlasts the request.
	Open(r *http.Request, m video.Manifest, start Start) (Viewing, error)
}

// Start is where a viewing begins.
type Start struct {
	Offset units.Bytes
	// Lead is how far past that the player must read before it plays: to the end of a segment, or from a key frame to
	// the frame that it wants.
	Lead time.Duration
	// Live says that the offset is as near to an event's newest block as a player can begin.
	Live bool
}

// Viewing is a video on its way to one player. Its methods may be called from any goroutine.
type Viewing interface {
	// Continues reports whether a request from an offset on is a part of this viewing.
	Continues(from units.Bytes) bool
	// Copy writes checked bytes, at the pace of play. At the end of an event it returns io.EOF.
	Copy(ctx context.Context, w io.Writer, part byterange.Range) error
	// SetSpeed is given 1 for the normal speed, and 0 for a pause.
	SetSpeed(float64)
	Close() error
}

// Config configures a Site.
type Config struct {
	Library Library
	// Key returns what the URLs of a video's page need in place of a token, or "".
	Key func(r *http.Request, id string) string
	// Proxy is the URL for links to share, and for the client. Default: the site's own.
	Proxy string
	// FrameAncestors are the other sites that may show the pages in a frame, from ParseFrameAncestors.
	FrameAncestors []string
}

// Site serves /watch, and the routes of a video under /v1/videos. Its caller has checked who may use them.
type Site struct {
	config   Config
	viewings *viewings
	policy   string
}

// New returns a site, which must be closed.
func New(config Config) *Site {
	return &Site{config: config, viewings: newViewings(config.Library), policy: contentPolicy(config.FrameAncestors)}
}

// Close ends every viewing.
func (s *Site) Close() { s.viewings.close() }

// Handle is a daemon.Handler.
func (s *Site) Handle(w http.ResponseWriter, r *http.Request) error {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Referrer-Policy", "no-referrer")
	id, route := daemon.VideoRoute(r)
	switch {
	case r.URL.Path == daemon.PageRoute || route == daemon.PageRoute && id == "":
		return s.libraryPage(w, r)
	case route == daemon.PageRoute:
		return s.videoPage(w, r, id)
	}

	serve, known := videoRoutes[route]
	if !known {
		return wire.Errorf(http.StatusNotFound, "no such route: a video is at /v1/videos/{id}/play, or /data")
	}
	if tells := route == "pace"; tells != (r.Method == http.MethodPost) {
		return daemon.WrongMethod(w, r, map[bool]string{true: "POST", false: "GET, HEAD"}[tells])
	}
	m, err := s.config.Library.Find(r.Context(), id)
	switch pinned := r.URL.Query().Get(versionQuery); {
	case err != nil:
		return err
	case pinned != "" && pinned != string(m.Version):
		return daemon.ErrGone // or a player would put two videos together
	case m.IsAwaited():
		return daemon.ErrAwaited
	}
	return serve(s, w, r, m)
}

// The parameters of a video's routes.
const (
	versionQuery = "v"
	viewerQuery  = "viewer"
	leadQuery    = "lead"
	speedQuery   = "speed"
)

var videoRoutes = map[string]func(*Site, http.ResponseWriter, *http.Request, video.Manifest) error{
	"play":          (*Site).play,
	"play.ts":       (*Site).playRanges, // FFmpeg takes a segment only under such a name
	"index.m3u8":    (*Site).hls,
	"fragments.mp4": (*Site).fragments,
	"subtitles.vtt": (*Site).subtitles,
	"pace":          (*Site).pace,
}

// queryFor returns the parameters that tie a URL to one version of a video, and let it be used.
func (s *Site) queryFor(r *http.Request, m video.Manifest) url.Values {
	query := url.Values{}
	if !m.Live { // an event keeps its bytes, but not its version, when it ends
		query.Set(versionQuery, string(m.Version))
	}
	if key := s.config.Key(r, m.ID); key != "" {
		query.Set(daemon.KeyQuery, key)
	}
	return query
}

// numberIn returns a parameter that is a number from zero to some limit, and reports whether it is there.
func numberIn(r *http.Request, name string, most float64) (n float64, given bool, err error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return 0, false, nil
	}
	n, err = strconv.ParseFloat(text, 64)
	if err != nil || !(n >= 0 && n <= most) {
		return 0, false, wire.Errorf(http.StatusBadRequest, "%s must be a number from 0 to %v", name, most)
	}
	return n, true, nil
}

func (s *Site) subtitles(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	tracks, err := s.config.Library.Subtitles(r.Context(), m)
	if err != nil {
		return err
	}
	n, err := strconv.Atoi(r.URL.Query().Get("track"))
	if err != nil || n < 0 || n >= len(tracks) {
		return wire.Errorf(http.StatusNotFound, "track must be a number below %d", len(tracks))
	}
	w.Header().Set("Content-Type", "text/vtt; charset=utf-8")
	_, _ = io.WriteString(w, tracks[n].WebVTT()) // fails only if the caller has gone
	return nil
}
