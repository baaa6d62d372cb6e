package watch

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"path"
	"strings"
	"time"

	"patchcast/internal/daemon"
	"patchcast/internal/schedule/player"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

type videoView struct {
	frame
	Tracks []track
	About  about
}

// about is what the video page's scripts are told of their video.
type about struct {
	ID      string `json:"id"`
	Path    string `json:"path"`    // the id, escaped for a URL
	Query   string `json:"query"`   // to add to each of the video's routes
	Shared  string `json:"key"`     // the key that the page was opened with
	Unknown bool   `json:"unknown"` // no video has the id, though an event may come to have it
	HasDesk bool   `json:"hasDesk"` // client web runs on the viewer's host
	state
}

// state is what may change while the page is open.
type state struct {
	picture
	From    float64 `json:"from"` // the second to which a channel can be rewound
	Awaited bool    `json:"awaited"`
	Absent  bool    `json:"absent"`
	CutOff  bool    `json:"cutOff"`
	Notice  string  `json:"notice,omitempty"` // why the video has to wait
	// Next is a later event that has taken the id.
	Next *picture `json:"next"`
	// Renditions has the full picture and then the smaller ones, if the page is to follow the site's choice.
	Renditions []picture     `json:"renditions"`
	Chosen     video.Version `json:"chosen"`
	Reason     string        `json:"reason"`
	Counted    bool          `json:"counted,omitempty"` // the proxy has taken the page's presence
	Desk       string        `json:"desk,omitempty"`    // where client web has the video's routes, on request
}

// picture is a version that the page can play.
type picture struct {
	Version video.Version `json:"version"`
	Label   string        `json:"label"`
	Type    string        `json:"type"`
	Sound   string        `json:"sound"`
	Seconds float64       `json:"seconds"`
	Live    bool          `json:"live"`
	Shift   float64       `json:"shift"` // what to add to the page's place, to go on from there
}

// pictureOf describes m to a page that plays the video from.
func pictureOf(m, from video.Manifest) picture {
	_, label := video.SplitRendition(m.ID)
	p := picture{Label: label, Type: m.MediaType, Sound: m.Sound, Seconds: m.Seconds, Live: m.Live}
	if p.Shift = from.TimeShift(m).Seconds(); !m.IsAwaited() {
		p.Version = m.Version
	}
	return p
}

type track struct {
	Label, Language, URL string
}

// subtitleTimeout is how long a page waits for the list of subtitles. After that, the video plays without them.
const subtitleTimeout = 2 * time.Second

func (s *Site) videoPage(w http.ResponseWriter, r *http.Request, id string) error {
	status := http.StatusOK
	m, err := s.config.Library.Find(r.Context(), id, "")
	if wire.StatusOf(err) == http.StatusNotFound {
		status, m = http.StatusNotFound, video.Manifest{ID: id, MediaType: video.MPEGTS, Live: true}
	} else if err != nil {
		return err
	}
	folder := strings.TrimPrefix(path.Dir("/"+id), "/")
	view := videoView{frame: s.frameFor(r, cmp.Or(m.Title, path.Base(id)), folder)}
	query := s.queryFor(r, m)
	subtitleQuery := query.Encode()
	query.Del(versionQuery) // the scripts add the version that they play
	view.About = about{
		ID:      m.ID,
		Path:    escapeID(m.ID),
		Query:   query.Encode(),
		Shared:  r.URL.Query().Get(daemon.KeyQuery),
		Unknown: status == http.StatusNotFound,
		state:   s.stateOf(r, m),
	}
	_, view.About.HasDesk = s.deskOf(r)
	if view.About.Shared != "" {
		view.Trail = nil // a shared key does not open the library, so the links would prompt for the token
	}

	ctx, cancel := context.WithTimeout(r.Context(), subtitleTimeout)
	defer cancel()
	tracks, _ := s.config.Library.Subtitles(ctx, m)
	for i, t := range tracks {
		view.Tracks = append(view.Tracks, track{
			Label:    cmp.Or(t.Label, "Subtitles"),
			Language: t.Language,
			URL: fmt.Sprintf("%sv1/videos/%s/subtitles.vtt?track=%d&%s",
				view.Root, view.About.Path, i, subtitleQuery),
		})
	}
	return render(s, w, status, "video", view)
}

func (s *Site) deskOf(r *http.Request) (wire.Desk, bool) {
	if s.config.Desk == nil {
		return wire.Desk{}, false
	}
	return s.config.Desk(r)
}

// stateOf returns the state of the page that has asked r, and that plays m.
func (s *Site) stateOf(r *http.Request, m video.Manifest) state {
	answer := state{
		picture: pictureOf(m, m),
		From:    m.FromSeconds,
		Awaited: m.IsAwaited(),
		Absent:  m.Absent,
		CutOff:  s.config.IsCutOff != nil && s.config.IsCutOff(),
	}
	// If a request below fails, the page goes on as it is until its next report.
	ctx, id, full := r.Context(), idOf(r), m.ID
	if _, label := video.SplitRendition(id); m.ID != id && label == "" {
		full, _ = video.SplitRendition(m.ID)
	}
	if m.HasRenditions || full != m.ID {
		if choice, err := s.config.Library.Renditions(ctx, full); err == nil {
			answer.Chosen, answer.Reason = choice.Chosen, choice.Reason
			for _, rendition := range choice.List {
				answer.Renditions = append(answer.Renditions, pictureOf(rendition, m))
			}
		}
	}
	if r.URL.Query().Has(versionQuery) && (full != id || m.Live && m.ID == id) {
		current, err := s.config.Library.Find(ctx, id, "")
		if err == nil && current.IsUnderWay() && current.Version != m.Version {
			answer.Next = new(pictureOf(current, current))
		}
	}
	return answer
}

// report is the state of its player that a watch page posts.
type report struct {
	Speed float64 `json:"speed"`
	// Position is given once a player that reads the file by itself has seeked.
	Position  *float64      `json:"position"`
	Gone      bool          `json:"gone"`
	WantsDesk bool          `json:"wantsDesk"`
	Presence  wire.Presence `json:"presence"`
}

// pace handles a watch page's report, and replies with the video's state.
func (s *Site) pace(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	return daemon.Exchange(1024, func(r *http.Request, player report) (state, error) {
		answer := s.stateOf(r, m)
		if desk, ok := s.deskOf(r); ok && player.WantsDesk {
			answer.Desk = desk.Root(r.Header.Get("Origin"), idOf(r))
		}
		if who := viewerOf(r); who.named {
			answer.Notice = s.viewings.applyReport(who, player, s.wanted(r.Context(), m, player))
			player.Presence.Viewer, player.Presence.ID = who.who, m.ID
			answer.Counted = player.Presence.Watched > 0 && s.viewings.attend(r.Context(), m, player.Presence)
		}
		return answer, nil
	})(w, r)
}

// wanted returns how much of m a page needs now, or zero if the play rate will do.
func (s *Site) wanted(ctx context.Context, m video.Manifest, state report) units.Bytes {
	if state.Position == nil || m.Live {
		return 0
	}
	ctx, cancel := context.WithTimeout(ctx, partTimeout)
	defer cancel()
	get := func(ctx context.Context) (video.Curve, error) { return s.config.Library.Curve(ctx, m) }
	curve, err := s.curves.Get(ctx, m.Version, get)
	if err != nil || len(curve.Offsets) == 2 { // the origin is away, or has no curve, so go by the mean rate
		curve = video.Curve{Step: m.Seconds, Offsets: []units.Bytes{0, m.Size}}
	}
	return player.WantedAt(curve, units.Seconds(max(0, min(*state.Position, m.Seconds))))
}
