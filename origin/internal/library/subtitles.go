package library

import (
	"context"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/http"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Limits on the subtitles of one video: the number of files, the bytes in each file, and the bytes in all files.
const (
	maxSubtitles    = 64
	maxSubtitleFile = 16 << 20
	maxSubtitleText = 24 << 20
)

// subtitleFolders are the names, in lower case, of the subfolders beside a video that may hold its subtitles.
var subtitleFolders = []string{"sub", "subs", "subtitle", "subtitles"}

// sidecar is a subtitle file that belongs to a video.
type sidecar struct {
	file  fileState
	label string // the part of the file name after the video's name, such as "en.forced"
}

// attachSubtitles assigns each subtitle file to the videos whose name is the longest prefix of the file's name. It sets
// Subtitles in their manifests, and returns the files by video ID. videos[i] must correspond to entries[i].
func attachSubtitles(videos []video.Manifest, entries []*entry, files map[string]fileState) map[string][]sidecar {
	if len(files) == 0 {
		return nil
	}
	byStem := make(map[string][]int)
	for i, e := range entries {
		stem := folded(stemOf(e.File.Path))
		byStem[stem] = append(byStem[stem], i)
	}
	byID := make(map[string][]sidecar)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if !subtitle.IsNamed(name) {
			continue
		}
		for stem, label := range stemsAndLabels(norm.NFC.String(stemOf(name))) {
			owners := byStem[strings.ToLower(stem)]
			for _, i := range owners {
				if id := videos[i].ID; len(byID[id]) < maxSubtitles {
					byID[id] = append(byID[id], sidecar{file: files[name], label: label})
				}
			}
			if len(owners) > 0 {
				break
			}
		}
	}
	for i, m := range videos {
		if sidecars := byID[m.ID]; len(sidecars) > 0 {
			videos[i].Subtitles = shortHash(fmt.Sprint(sidecars))[:16]
		}
	}
	return byID
}

// stemsAndLabels yields each way to split a subtitle file's path into a video's path and a label, starting with the
// longest video path. The paths have no extension.
func stemsAndLabels(name string) iter.Seq2[string, string] {
	const separators = "._- ([" // as in a.en, a_en, a - English, a (en)
	isSubtitleFolder := func(dir string) bool {
		return slices.Contains(subtitleFolders, strings.ToLower(path.Base(dir)))
	}
	return func(yield func(stem, label string) bool) {
		dir, base := path.Dir(name), path.Base(name)
		dirs := []string{dir}
		if isSubtitleFolder(dir) {
			dirs = append(dirs, path.Dir(dir))
		}
		for _, dir := range dirs {
			for end := len(base); end > 0; end = strings.LastIndexAny(base[:end], separators) {
				if !yield(path.Join(dir, base[:end]), strings.Trim(base[end:], separators+")]")) {
					return
				}
			}
		}
		if above := path.Dir(dir); isSubtitleFolder(above) { // Subs/a/English.srt
			yield(path.Join(path.Dir(above), path.Base(dir)), base)
		}
	}
}

// Subtitles implements daemon.Videos. A file that cannot be read or decoded is logged and left out.
func (l *Library) Subtitles(_ context.Context, m video.Manifest) ([]subtitle.Track, error) {
	tracks := []subtitle.Track{}
	total := 0
	for _, s := range l.snapshot.Load().subtitles[m.ID] {
		data, err := readAtMost(l.path(s.file.Path), maxSubtitleFile)
		if disk.MayPass(err) { // the answer is cached, so it must not lack the file for good
			return nil, wire.Errorf(http.StatusServiceUnavailable, "the origin cannot read the subtitles just now")
		}
		total += len(data)
		if err == nil && total > maxSubtitleText {
			err = fmt.Errorf("a video's subtitles may have %v in all", units.Bytes(maxSubtitleText))
		}
		var text, encoding string
		if err == nil {
			text, encoding, err = decodeSubtitles(data)
		}
		if err != nil {
			l.log.Warn("left out a file of subtitles", "file", s.file.Path, "cause", err)
			continue
		}
		if !strings.HasPrefix(encoding, "utf-") {
			l.log.Warn("guessed the encoding of a file of subtitles: if its text looks wrong, save it as UTF-8",
				"file", s.file.Path, "encoding", encoding)
		}
		tracks = append(tracks, subtitle.Track{
			Label:    s.label,
			Language: languageOf(s.label),
			Format:   subtitle.FormatOf(s.file.Path, text),
			Text:     text,
		})
	}
	return tracks, nil
}

func readAtMost(path string, limit units.Bytes) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if units.Bytes(len(data)) > limit {
		return nil, fmt.Errorf("it has over %v", limit)
	}
	return data, err
}
