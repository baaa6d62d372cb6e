// Package watch serves viewers who have no Patchcast client: browsers, televisions and plain players.
//
// A [Site] serves the HTML pages (pages.go), videos paced at their play rate (play.go), and MPEG-TS as fragmented MP4
// (package normalise), in parts for the page (parts.go) and as HLS (hls.go). It runs in a proxy, where viewers share
// the WAN traffic, and in the command "client web", where they share the LAN traffic too. The two differ only in their
// [Library], which opens a [Viewing] for each viewer (viewings.go).
package watch

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/memo"
	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Library is the source of a Site's videos.
type Library interface {
	Videos(ctx context.Context) ([]video.Manifest, error)
	// Find is as daemon.FindPinned, though a proxy that knows no pins answers with the current version.
	Find(ctx context.Context, id string, v video.Version) (video.Manifest, error)
	Renditions(ctx context.Context, id string) (wire.Renditions, error)
	Segments(ctx context.Context, m video.Manifest) (video.Segments, error)
	Subtitles(ctx context.Context, m video.Manifest) ([]subtitle.Track, error)
	Curve(ctx context.Context, m video.Manifest) (video.Curve, error)
	Picture(ctx context.Context, m video.Manifest) ([]byte, error)
	// Attend passes on what a player of m has shown.
	Attend(ctx context.Context, m video.Manifest, p wire.Presence) error
	// Open starts a viewing, which outlives the request r.
	Open(r *http.Request, m video.Manifest, start Start) (Viewing, error)
}

// Start is where a viewing begins.
type Start struct {
	Offset units.Bytes
	// Lead is how far past Offset the player must read before it can play: to the end of a segment, or from a keyframe
	// to the frame that it wants.
	Lead time.Duration
	// Live means that Offset is as close to the event's live edge as a player can start.
	Live bool
	// IsFirst says that the viewer has no other viewing of the video, so this is no seek.
	IsFirst bool
}

// Viewing is one video being delivered to one player. Its methods may be called from any goroutine.
type Viewing interface {
	// Continues reports whether this viewing can serve a request that starts at the offset from.
	Continues(from units.Bytes) bool
	// Ready waits until the player may read at the offset from, and returns how far it may read without waiting
	// again. It returns io.EOF at the end of the video.
	Ready(ctx context.Context, from units.Bytes) (units.Bytes, error)
	// Want says that the player needs the bytes before the offset end now, so reads of them are not paced.
	Want(end units.Bytes)
	// Copy writes the verified bytes of part to w, paced at the play rate. It returns io.EOF at the end of a live
	// event.
	Copy(ctx context.Context, w io.Writer, part byterange.Range) error
	// SetSpeed sets the playback speed: 1 is normal speed, and 0 is paused.
	SetSpeed(float64)
	// Notice returns a sentence that says why the video has to wait, or "" if it does not.
	Notice() string
	Close() error
}

// Config configures a Site.
type Config struct {
	Library Library
	// Key returns the key that the URLs in a video's page carry in place of a token, or "" if they need none.
	Key func(r *http.Request, id string) string
	// Proxy is the base URL in shared links and in suggested client commands. Default: the site's own URL.
	Proxy string
	// IsCutOff, if it is set, reports whether the source of the videos is out of reach.
	IsCutOff func() bool
	// Desk, if it is set, returns the client web that runs on the host that has made a request.
	Desk func(*http.Request) (wire.Desk, bool)
	// FrameAncestors lists the other sites that may embed the pages in a frame, as returned by ParseFrameAncestors.
	FrameAncestors []string
}

// Site serves /watch, and the playback routes of each video under /v1/videos. The caller is responsible for access
// control.
type Site struct {
	config   Config
	viewings *viewings
	policy   string
	keys     *eventKeys
	webVTT   *memo.Cache[trackKey, []byte]
	curves   *memo.Cache[video.Version, video.Curve]
}

// New returns a Site. The caller must close it.
func New(config Config) *Site {
	const curvesSize = 1 << 20
	return &Site{
		config:   config,
		viewings: newViewings(config.Library),
		policy:   contentPolicy(config.FrameAncestors),
		keys:     newEventKeys(),
		webVTT:   memo.NewBytes[trackKey](subtitle.CacheSize),
		curves:   memo.New[video.Version](curvesSize, func(c video.Curve) int { return 8 * len(c.Offsets) }),
	}
}

// Close ends every viewing.
func (s *Site) Close() {
	s.viewings.close()
	s.webVTT.Close()
	s.curves.Close()
}

// Handle serves a request for any of the site's routes. It is a daemon.Handler.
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
	if isReport := route == "pace"; isReport != (r.Method == http.MethodPost) {
		return daemon.WrongMethod(w, r, map[bool]string{true: "POST", false: "GET, HEAD"}[isReport])
	}
	pinned := video.Version(r.URL.Query().Get(versionQuery))
	m, err := s.config.Library.Find(r.Context(), id, pinned)
	switch {
	case err != nil:
		return err
	case pinned != "" && pinned != m.Version && pinned != m.RecordingOf:
		return daemon.ErrGone // otherwise a player would splice two versions together
	case m.IsAwaited() && route != "pace":
		return daemon.ErrAwaited
	}
	return serve(s, w, r, m)
}

// The query parameters of a video's routes.
const (
	versionQuery = "v"
	viewerQuery  = "viewer"
	leadQuery    = "lead"
	speedQuery   = "speed"
	segmentQuery = "n"
)

var videoRoutes = map[string]func(*Site, http.ResponseWriter, *http.Request, video.Manifest) error{
	"play":          (*Site).play,
	"play.ts":       (*Site).playRanges, // FFmpeg accepts an HLS segment only with a media extension
	"index.m3u8":    (*Site).rangePlaylist,
	"stream.m3u8":   (*Site).segmentPlaylist,
	"header.mp4":    (*Site).segmentHeader,
	"segment.m4s":   (*Site).segment,
	"part":          (*Site).part,
	"picture":       (*Site).picture,
	"subtitles.vtt": (*Site).subtitles,
	"pace":          (*Site).pace,
}

// queryFor returns the query parameters that pin a URL to the current version of m and authorize its use.
func (s *Site) queryFor(r *http.Request, m video.Manifest) url.Values {
	query := url.Values{}
	if !m.Live { // an event's version changes when it ends, though its bytes do not
		query.Set(versionQuery, string(m.Version))
	}
	if key := s.config.Key(r, idOf(r)); key != "" {
		query.Set(daemon.KeyQuery, key)
	}
	return query
}

// idOf returns the id that r names. A version in its query may stand for a rendition or an earlier event of that.
func idOf(r *http.Request) string {
	id, _ := daemon.VideoRoute(r)
	return id
}

// numberParam parses the query parameter name as a number from zero to limit, and reports whether it was given.
func numberParam(r *http.Request, name string, limit float64) (n float64, given bool, err error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return 0, false, nil
	}
	n, err = strconv.ParseFloat(text, 64)
	if err != nil || !(n >= 0 && n <= limit) {
		return 0, false, wire.Errorf(http.StatusBadRequest, "%s must be a number from 0 to %v", name, limit)
	}
	return n, true, nil
}

// trackKey names one of a video's subtitle tracks.
type trackKey struct {
	tag   string
	track int
}

func (s *Site) subtitles(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	n, err := strconv.Atoi(r.URL.Query().Get("track"))
	if err != nil {
		n = -1
	}
	text, err := s.webVTT.Get(r.Context(), trackKey{m.Subtitles, n}, func(ctx context.Context) ([]byte, error) {
		tracks, err := s.config.Library.Subtitles(ctx, m)
		if err != nil {
			return nil, err
		} else if n < 0 || n >= len(tracks) {
			return nil, wire.Errorf(http.StatusNotFound, "track must be a number below %d", len(tracks))
		}
		return []byte(tracks[n].WebVTT()), nil
	})
	if err != nil {
		return err
	}
	return sendWhole(w, "text/vtt; charset=utf-8", text)
}

func (s *Site) picture(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	return daemon.ServePicture(w, r, m, s.config.Library.Picture)
}
