package watch

import (
	"bytes"
	"cmp"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/collate"
	"golang.org/x/text/language"

	"patchcast/internal/video"
	"patchcast/internal/wire"
)

// perPage is the maximum number of rows on a library page.
const perPage = 200

type libraryView struct {
	frame
	Folder, Search string
	Rows           []row
	Count          int    // the number of rows on all pages
	Earlier, Later string // the URLs of the previous and the next page
}

// row is an entry on the library page: a video or a folder.
type row struct {
	Name, Within string
	URL, Path    string
	Videos       int // the number of videos in a folder; zero for a video
	Seconds      float64
	Live         bool
	ID           string
	File         string // the file's name, where the title in its tags is shown instead
	Picture      string // the URL of its picture, or at first its tag
}

func (s *Site) libraryPage(w http.ResponseWriter, r *http.Request) error {
	const maxSearchLength = 200
	videos, err := s.config.Library.Videos(r.Context())
	if err != nil {
		return err
	}
	query := r.URL.Query()
	folder, search := strings.Trim(query.Get("folder"), "/"), strings.TrimSpace(query.Get("q"))
	if len(search) > maxSearchLength {
		return wire.Errorf(http.StatusBadRequest, "a search may have %d bytes", maxSearchLength)
	}
	view := libraryView{
		frame: s.frameFor(r, path.Base(cmp.Or(folder, "Videos")), folder), Folder: folder, Search: search,
	}
	rows := rowsOf(video.WithoutRenditions(videos), folder, newSearch(search))
	view.Count = len(rows)

	number, _ := strconv.Atoi(query.Get("page")) // anything but a number selects the first page
	number = max(1, min(number, (len(rows)+perPage-1)/perPage))
	pageURL := func(n int) string {
		query.Set("page", strconv.Itoa(n))
		return view.Root + "watch?" + query.Encode()
	}
	if number > 1 {
		view.Earlier = pageURL(number - 1)
	}
	if number*perPage < len(rows) {
		view.Later = pageURL(number + 1)
	}
	view.Rows = rows[(number-1)*perPage : min(len(rows), number*perPage)]
	for i, shown := range view.Rows {
		view.Rows[i].URL = view.Root + "watch/" + escapeID(shown.Path)
		if shown.Videos > 0 {
			view.Rows[i].URL = view.folderURL(shown.Path)
		}
		view.Rows[i].Path = escapeID(shown.Path)
		if shown.Picture != "" {
			view.Rows[i].Picture = view.pictureURL(shown.Path, shown.Picture)
		}
	}
	return render(s, w, http.StatusOK, "library", view)
}

func rowOf(m video.Manifest) row {
	r := row{Name: path.Base(m.ID), ID: m.ID, Path: m.ID, Seconds: m.Seconds, Live: m.Live, Picture: m.Picture}
	if m.Title != "" && m.Title != r.Name {
		r.Name, r.File = m.Title, r.Name
	}
	return r
}

// rowsOf returns the contents of folder or, if search is set, every match in the library. Live events come first,
// including those in subfolders, then folders, then stored videos.
func rowsOf(videos []video.Manifest, folder string, search *search) (rows []row) {
	folders := make(map[string]int) // each subfolder's index in rows
	for _, m := range videos {
		rest, within := strings.CutPrefix(m.ID, strings.TrimPrefix(folder+"/", "/"))
		sub, _, isDeeper := strings.Cut(rest, "/")
		videoRow := rowOf(m)
		switch {
		case !search.isEmpty() && !search.matches(m.ID+" "+m.Title), search.isEmpty() && !within:
		case !search.isEmpty() || m.Live && isDeeper:
			videoRow.Within, _ = path.Split(m.ID)
			rows = append(rows, videoRow)
		case !isDeeper:
			rows = append(rows, videoRow)
		default:
			if _, known := folders[sub]; !known {
				folders[sub] = len(rows)
				rows = append(rows, row{Name: sub, Path: path.Join(folder, sub)})
			}
			rows[folders[sub]].Videos++
		}
	}

	rank := func(r row) int {
		if r.Live {
			return -2
		}
		return -min(1, r.Videos)
	}
	order, keys := collate.New(language.Und, collate.Numeric), make(map[string][]byte, len(rows))
	var buffer collate.Buffer
	for _, r := range rows {
		keys[r.Path] = order.KeyFromString(&buffer, r.Within+cmp.Or(r.File, r.Name)) // people number their files
	}
	slices.SortStableFunc(rows, func(a, b row) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), bytes.Compare(keys[a.Path], keys[b.Path]))
	})
	return rows
}
