package daemon

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"

	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/wire"
)

// handleVideoInfo adds the routes that give what is known of a video beyond its manifest.
func (s *Server) handleVideoInfo(videos Videos) {
	type handler func(http.ResponseWriter, *http.Request, video.Manifest) error
	byID := func(handle handler) Handler {
		return func(w http.ResponseWriter, r *http.Request) error {
			m, err := Find(videos.Catalog(), r.URL.Query().Get("id"))
			if err != nil {
				return err
			}
			return handle(w, r, m)
		}
	}
	byVersion := func(handle handler) Handler {
		return func(w http.ResponseWriter, r *http.Request) error {
			m, err := Version(videos.Catalog(), video.Version(r.PathValue("version")))
			if err != nil {
				return err
			}
			return handle(w, r, m)
		}
	}
	info := videoInfo{videos: videos, server: s}
	s.Handle("GET /v1/subtitles", byID(info.serveSubtitles))
	s.Handle("GET /v1/picture", byID(info.servePicture))
	s.Handle("GET /v1/versions/{version}/segments", byVersion(info.serveSegments))
	s.Handle("GET /v1/versions/{version}/curve", byVersion(info.serveCurve))
}

type videoInfo struct {
	videos Videos
	server *Server
}

// serveSubtitles encodes each answer once, since a copy for each caller could exhaust memory.
func (v videoInfo) serveSubtitles(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	text, err := v.server.subtitles.Get(r.Context(), m.Subtitles, func(ctx context.Context) ([]byte, error) {
		tracks, err := v.videos.Subtitles(ctx, m)
		if err != nil {
			return nil, err
		}
		return json.Marshal(append([]subtitle.Track{}, tracks...))
	})
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(text) // fails only if the caller has disconnected
	return nil
}

func (v videoInfo) servePicture(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	return ServePicture(w, r, m, v.videos.Picture)
}

// ServePicture answers with the picture that get returns for m.
func ServePicture(
	w http.ResponseWriter, r *http.Request, m video.Manifest, get func(context.Context, video.Manifest) ([]byte, error),
) (err error) {
	var image []byte
	if m.Picture != "" {
		image, err = get(r.Context(), m)
	}
	if err != nil {
		return err
	}
	// XSS: the bytes come from a file in the library, so they are served only as an image.
	switch mediaType := http.DetectContentType(image); mediaType {
	case "image/jpeg", "image/png", "image/webp", "image/gif":
		w.Header().Set("Content-Type", mediaType)
	default:
		return wire.Errorf(http.StatusNotFound, "the video has no picture")
	}
	if r.URL.Query().Get("tag") == m.Picture {
		w.Header().Set("Cache-Control", "private, max-age=604800")
	}
	_, _ = w.Write(image) // fails only if the caller has disconnected
	return nil
}

func (v videoInfo) serveSegments(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	if m.MediaType != video.MPEGTS {
		return wire.Errorf(http.StatusNotFound, "only an MPEG-TS has segments")
	}
	segments, err := v.videos.Segments(r.Context(), m)
	if err != nil {
		return err
	}
	skip, _ := strconv.ParseUint(r.URL.Query().Get("skip"), 10, 31) // a missing or malformed value skips nothing
	// A caller that does not ask for these would take them for keyframes. Nor does it know that a channel forgets.
	if !r.URL.Query().Has("mid") {
		if segments = segments.WithoutMids(); skip > 0 && segments.Forgotten > 0 {
			return wire.Errorf(http.StatusConflict, "%q is a channel: upgrade this proxy to show it in browsers", m.ID)
		}
	}
	return Reply(w, segments.After(int(skip)))
}

func (v videoInfo) serveCurve(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	if m.Live {
		return wire.Errorf(http.StatusNotFound, "a live event has no curve")
	}
	curve, err := v.videos.Curve(r.Context(), m)
	if err != nil {
		return err
	}
	return Reply(w, curve)
}
