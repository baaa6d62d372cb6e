package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Videos is the source of the videos that a daemon serves.
type Videos interface {
	Catalog() *video.Catalog
	Hashes(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, error)
	// Start returns the byte offset from which to play a video in order to begin at the play time at.
	Start(ctx context.Context, m video.Manifest, at time.Duration) (units.Bytes, error)
	// Segments returns the segments of an MPEG-TS video.
	Segments(ctx context.Context, m video.Manifest) (video.Segments, error)
	Subtitles(ctx context.Context, m video.Manifest) ([]subtitle.Track, error)
	// Curve returns the curve of a stored video's bytes against play time.
	Curve(ctx context.Context, m video.Manifest) (video.Curve, error)
	// Picture returns the image that stands for a video whose manifest has a Picture.
	Picture(ctx context.Context, m video.Manifest) ([]byte, error)
	// Edge returns a live event's edge, which follows the event's growth until ctx ends.
	Edge(ctx context.Context, m video.Manifest) *video.Edge
	// Fetch writes the given ranges of a video to w, in order.
	Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error
	// FetchChecked is like Fetch, but verifies the data on behalf of a caller that does not check hashes itself.
	FetchChecked(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error
}

type copier func(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error

// Find looks up a video by its id. It returns a 404 error if there is none, and a 410 error if it is withdrawn.
func Find(catalog *video.Catalog, id string) (video.Manifest, error) {
	m, err := catalog.Find(id)
	if errors.Is(err, video.ErrWithdrawn) {
		return m, wire.Errorf(http.StatusGone, "%v", err)
	} else if err != nil {
		return m, wire.Errorf(http.StatusNotFound, "%v", err)
	}
	return m, nil
}

// FindPinned is Find for a viewer who is to go on with version v, unless that is empty. It returns ErrGone if v is not
// the id's video, one of its renditions or one of its earlier events.
func FindPinned(catalog *video.Catalog, id string, v video.Version) (video.Manifest, error) {
	m, err := Find(catalog, id)
	if v != "" && m.Version != v {
		pinned, ok := catalog.Pinned(id, v)
		if !ok {
			return m, cmp.Or(err, ErrGone)
		}
		m, err = pinned, nil
	}
	m.HasRenditions = err == nil && len(catalog.Renditions(m)) > 1
	return m, err
}

// listFor returns the videos to list for the caller of r, which depend on its User-Agent.
func (s *Server) listFor(r *http.Request, catalog *video.Catalog) []video.Manifest {
	switch agent := r.UserAgent(); {
	case s.config.Role == "origin" && (agent == wire.UserAgent || agent == wire.LegacyUserAgent):
		// Include absent videos, or a proxy would evict their prefixes. A proxy that sends LegacyUserAgent has no way
		// to ask for them, so they are always included.
		return catalog.All()
	case agent == wire.LegacyUserAgent:
		return catalog.Stored()
	}
	return catalog.Videos()
}

// HandleVideos adds the routes that list, describe and serve videos. If watch is not nil, it handles every route under
// /v1/videos/{id}/ other than data.
func (s *Server) HandleVideos(videos Videos, watch Handler) {
	s.Handle("GET /v1/videos", func(w http.ResponseWriter, r *http.Request) error {
		return Reply(w, s.listFor(r, videos.Catalog()))
	})
	s.Handle("GET /v1/versions/{version}/growth", func(w http.ResponseWriter, r *http.Request) error {
		return serveGrowth(w, r, videos)
	})
	s.handleVideoInfo(videos)
	s.Handle("GET /v1/manifest", func(w http.ResponseWriter, r *http.Request) error {
		m, err := FindPinned(videos.Catalog(), r.URL.Query().Get("id"), video.Version(r.URL.Query().Get("v")))
		if err != nil {
			return err
		}
		if m.Live && r.UserAgent() == wire.LegacyUserAgent {
			return wire.Errorf(http.StatusConflict,
				"%q is live: upgrade this client, or play it once it has ended", m.ID)
		}
		return Reply(w, m)
	})
	s.HandleFor(Link, "GET /v1/videos/{rest...}", func(w http.ResponseWriter, r *http.Request) error {
		id, route := VideoRoute(r)
		if route != "data" && watch != nil {
			return watch(w, r)
		} else if route != "data" {
			return wire.Errorf(http.StatusNotFound, "no such route: a video is at /v1/videos/{id}/data")
		}
		m, err := Find(videos.Catalog(), id)
		if err != nil {
			return err
		}
		// This route serves viewers without a client. They hold no lease, so the request itself takes a viewer slot.
		release, err := s.AcquireViewerSlot()
		if err != nil {
			return err
		}
		defer release()
		return s.serveData(w, r, videos.FetchChecked, m, m.Known())
	})
	s.Handle("GET /v1/versions/{version}/data", func(w http.ResponseWriter, r *http.Request) error {
		m, err := Version(videos.Catalog(), video.Version(r.PathValue("version")))
		if err != nil {
			return err
		}
		if s.link != nil {
			if notice := s.link.Notice(m.Version); notice != "" {
				w.Header().Set(wire.NoticeHeader, notice)
			}
		}
		s.markResponse(r)
		return s.serveData(w, r, videos.Fetch, m, m.Size)
	})
	s.Handle("GET /v1/playlist.m3u", func(w http.ResponseWriter, r *http.Request) error {
		if watch == nil {
			return s.playlist(w, r, videos.Catalog().Stored(), "data")
		}
		return s.playlist(w, r, video.WithoutRenditions(videos.Catalog().Videos()), "play")
	})
	s.Handle("GET /v1/versions/{version}/start/{n}", func(w http.ResponseWriter, r *http.Request) error {
		seconds := func(m video.Manifest) int64 { return int64(math.Ceil(m.Seconds)) }
		m, second, err := Numbered(videos.Catalog(), r, seconds)
		if err != nil {
			return err
		}
		offset, err := videos.Start(r.Context(), m, time.Duration(second)*time.Second)
		if err != nil {
			return err
		}
		return Reply(w, wire.Start{Offset: offset})
	})
	s.Handle("GET /v1/versions/{version}/hashes/{n}", func(w http.ResponseWriter, r *http.Request) error {
		m, page, err := Numbered(videos.Catalog(), r, video.Manifest.Pages)
		if err != nil {
			return err
		}
		hashes, err := videos.Hashes(r.Context(), m, page)
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/octet-stream")
		_, _ = w.Write(hashes) // fails only if the caller has disconnected
		return nil
	})
}

// Uplink is the link over which a daemon gets its videos. It explains why a video is late.
type Uplink interface {
	// IsBusy reports whether the link has just been holding up videos.
	IsBusy() bool
	// Notice returns a sentence for the viewers of a video who have to wait, or "" if none does.
	Notice(video.Version) string
	// WhyLate returns the error for a viewer whose stream is held up by the link, or nil if the link is not the cause.
	WhyLate(video.Manifest) error
}

// SetUplink names the daemon's link. It must be called before Run.
func (s *Server) SetUplink(link Uplink) { s.link = link }

func (s *Server) whyLate(m video.Manifest) error {
	if s.link == nil {
		return nil
	}
	return s.link.WhyLate(m)
}

func (s *Server) serveData(
	w http.ResponseWriter, r *http.Request, write copier, m video.Manifest, size units.Bytes,
) error {
	if size == 0 {
		return ErrAwaited
	}
	tag := string(m.Version)
	if size < m.Size {
		tag += fmt.Sprint("-", int64(size))
	}
	send := func(w io.Writer, ranges ...byterange.Range) error {
		err := write(r.Context(), w, m, ranges...)
		if err == nil {
			s.sent.Add(int64(byterange.Total(ranges)))
		}
		return err
	}
	err := byterange.Serve(fileWriter{ResponseWriter: w, request: r, began: time.Now()}, r, byterange.File{
		Size:      size,
		Tag:       tag,
		MediaType: m.MediaType,
		Copy: func(w io.Writer, ranges ...byterange.Range) (err error) {
			if repaired, err := s.repair(w, r, m, ranges); repaired {
				return err
			}
			if len(ranges) > 1 {
				return send(w, ranges...)
			}
			// Send in pieces, so that the byte count advances during a long download, and so that a change to the file
			// during the download is detected.
			const piece = 8 << 20
			for rest := ranges[0]; !rest.Empty() && err == nil; {
				next := byterange.Range{From: rest.From, To: min(rest.To, m.RoundDown(rest.From+piece))}
				rest.From, err = next.To, send(w, next)
			}
			return err
		},
	})
	if errors.Is(err, errResent) {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	return err
}

var errResent = errors.New("sent by multicast")

// Version looks up a video by its version. It returns ErrGone if there is none.
func Version(catalog *video.Catalog, v video.Version) (video.Manifest, error) {
	m, ok := catalog.Version(v)
	if !ok {
		return m, ErrGone
	}
	return m, nil
}

// ErrGone is the 410 error for a version that is not in the library.
var ErrGone = wire.Errorf(http.StatusGone, "the video has been replaced or removed at the origin: start it again")

// ErrAwaited is the 503 error for a live event that has not begun.
var ErrAwaited = wire.Errorf(http.StatusServiceUnavailable, "the event has not begun yet: try again shortly")

// Numbered parses the {version} and {n} path values of r, and returns the video and n. It returns a 404 error unless n
// is less than count(video).
func Numbered[N ~int64](
	catalog *video.Catalog, r *http.Request, count func(video.Manifest) N,
) (video.Manifest, N, error) {
	m, err := Version(catalog, video.Version(r.PathValue("version")))
	if err != nil {
		return m, 0, err
	}
	n, err := strconv.ParseUint(r.PathValue("n"), 10, 63)
	if err != nil || N(n) >= count(m) {
		return m, 0, wire.Errorf(http.StatusNotFound, "%q is not a number below %d", r.PathValue("n"), count(m))
	}
	return m, N(n), nil
}
