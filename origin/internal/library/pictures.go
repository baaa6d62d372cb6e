package library

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/origin/internal/media"
)

var (
	// imageExtensions are those of the images that every browser shows, in the order in which they are chosen.
	imageExtensions = []string{".jpg", ".jpeg", ".png", ".webp", ".gif"}
	// imageSuffixes may follow the video's name, as media servers have them.
	imageSuffixes = []string{"", "-thumb", "-poster", ".thumb", ".poster"}
)

func isNamedAsImage(name string) bool {
	return slices.Contains(imageExtensions, strings.ToLower(path.Ext(name)))
}

// attachPictures sets Picture in the manifests, and returns by video ID the images that are beside their videos. A
// video with no image gets a frame if canTakeFrames is set. videos[i] must correspond to entries[i].
func (s *scanner) attachPictures(videos []video.Manifest, entries []*entry, canTakeFrames bool) map[string]fileState {
	images := make(map[string]fileState)
	for name, file := range s.sidecars {
		if isNamedAsImage(name) {
			images[folded(name)] = file
		}
	}
	byID := make(map[string]fileState)
	for i, m := range videos {
		image, found := imageFor(folded(entries[i].File.Path), images)
		if found && image.Size > video.MaxPictureSize {
			s.warnings.warn("left out a video's picture, which is too large",
				"file", image.Path, "limit", video.MaxPictureSize.String())
			found = false
		}
		if found {
			byID[m.ID], videos[i].Picture = image, shortHash(fmt.Sprint(image))[:16]
		} else if canTakeFrames {
			videos[i].Picture = string(m.Version[:16])
		}
	}
	return byID
}

func imageFor(videoPath string, images map[string]fileState) (fileState, bool) {
	if len(images) == 0 {
		return fileState{}, false
	}
	for _, stem := range []string{videoPath, stemOf(videoPath)} {
		for _, suffix := range imageSuffixes {
			for _, extension := range imageExtensions {
				if image, found := images[stem+suffix+extension]; found {
					return image, true
				}
			}
		}
	}
	return fileState{}, false
}

// Picture implements daemon.Videos. It returns no bytes for a video of which no frame can be taken.
func (l *Library) Picture(ctx context.Context, m video.Manifest) ([]byte, error) {
	s := l.snapshot.Load()
	if image, found := s.images[m.ID]; found {
		return readAtMost(l.path(image.Path), video.MaxPictureSize)
	}
	return l.frames.Get(ctx, m.Version, func(ctx context.Context) ([]byte, error) {
		select { // one at a time, since streams need the cores
		case l.takingFrame <- struct{}{}:
			defer func() { <-l.takingFrame }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		file := l.openUnchanged(m)
		if file == nil {
			return nil, wire.Errorf(http.StatusNotFound, "the video's file is away at the origin")
		}
		file.Close()
		frame, err := media.TakeFrame(ctx, file.Name(), units.Seconds(m.Seconds))
		if errors.Is(err, context.DeadlineExceeded) { // the host may only be busy, so this answer is not cached
			return nil, wire.Errorf(http.StatusServiceUnavailable, "taking a picture of the video has taken too long")
		} else if err != nil && ctx.Err() == nil {
			l.log.Info("a video has no picture on the library's page", "video", m.ID, "cause", err)
		}
		return frame, ctx.Err()
	})
}
