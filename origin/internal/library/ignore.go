package library

import (
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

var (
	// partialExtensions are the extensions that browsers and copying tools give a file until it is complete.
	partialExtensions = []string{
		".part", ".partial", ".crdownload", ".download", ".filepart", ".tmp", ".opdownload", ".!qb", ".!ut", ".!sync",
	}
	// systemFolders are the names, in lower case, of the recycle bins, snapshot folders and thumbnail folders of file
	// servers and desktops. Names that begin with a dot are not listed, because hidden folders are skipped anyway.
	systemFolders = []string{
		"#recycle", "#snapshot", "@eadir", "@tmp", "@sharebin", "@sharesnap", "@synologydrive", // Synology, ASUSTOR
		"@recycle", "@recently-snapshot", "@transcode", "@__thumb", "@thumbnail", // QNAP
		"$recycle.bin", "recycler", "recycled", "system volume information", "dfsrprivate", // Windows
		"recycle bin", "network recycle bin", "trashbox", "~snapshot", "~snapshots", "@snapshots", // other servers
		"network trash folder", "temporary items", "__macosx", "backups.backupdb", // macOS
		"lost+found",
	}
)

// exclusions are the patterns of --exclude, in lower case.
type exclusions []string

// parseExclusions parses a comma-separated list of patterns.
func parseExclusions(list string) (patterns exclusions, err error) {
	for pattern := range strings.SplitSeq(list, ",") {
		pattern = strings.TrimPrefix(filepath.ToSlash(strings.TrimSpace(pattern)), "./")
		pattern = strings.TrimSuffix(strings.TrimSuffix(pattern, "/**"), "/")
		pattern = folded(strings.TrimPrefix(pattern, "**/"))
		if _, err := path.Match(pattern, ""); err != nil {
			return nil, fmt.Errorf("%q is not a pattern: write it like drafts or *.tmp.mp4", pattern)
		}
		if pattern != "" {
			patterns = append(patterns, pattern)
		}
	}
	return patterns, nil
}

func folded(name string) string { return strings.ToLower(norm.NFC.String(name)) }

// match reports whether the path name, relative to the library, is excluded. A pattern with no slash matches a base
// name at any depth.
func (e exclusions) match(name string) bool {
	return slices.ContainsFunc(e, func(pattern string) bool {
		subject := folded(name)
		if !strings.Contains(pattern, "/") {
			subject = path.Base(subject)
		}
		pattern = strings.TrimPrefix(pattern, "/")
		matched, _ := path.Match(pattern, subject) // parseExclusions has validated the pattern
		return matched || pattern == subject
	})
}

// whyIgnored returns the reason for skipping a file or folder, or "" if it is not skipped.
func (e exclusions) whyIgnored(name string, isFolder bool) string {
	base := path.Base(name)
	lower := strings.ToLower(base)
	switch {
	case strings.HasPrefix(base, ".") && !strings.HasPrefix(base, "..."): // a title may begin with an ellipsis
		return isHidden
	case isFolder && (slices.Contains(systemFolders, lower) || strings.HasPrefix(lower, "@gmt-")):
		return "it is a bin, or holds snapshots or thumbnails"
	case slices.Contains(partialExtensions, path.Ext(lower)):
		return "it is named as a copy that is unfinished"
	case e.match(name):
		return "--exclude names it"
	case !utf8.ValidString(base):
		return notUTF8
	}
	return ""
}

const (
	isHidden = "it is hidden"
	notUTF8  = "its name is not UTF-8: rename it"
)

// ignores reports whether the file name, or any folder above it, is skipped.
func (e exclusions) ignores(name string) bool {
	for isFolder := false; name != "."; name, isFolder = path.Dir(name), true {
		if e.whyIgnored(name, isFolder) != "" {
			return true
		}
	}
	return false
}

// Ignores reports whether every library skips the file at the path name, whatever its exclusions are.
func Ignores(name string) bool { return exclusions(nil).ignores(name) }
