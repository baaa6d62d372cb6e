package test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func manual() []string {
	top, _ := filepath.Glob("../docs/*.md")
	below, _ := filepath.Glob("../docs/*/*.md")
	return slices.Concat(top, below, []string{"../README.md", "../CONTRIBUTING.md"})
}

func TestTheFilesThatTheDocsNameExist(t *testing.T) {
	sourcePath := regexp.MustCompile("`((?:allocation|client|cmd|docs|internal|multicast|origin|proxy|scripts|test)/[a-z0-9_/.]+)`")
	named := 0
	for _, page := range manual() {
		for _, match := range sourcePath.FindAllStringSubmatch(readFile(t, page), -1) {
			named++
			if _, err := os.Stat(filepath.Join("..", match[1])); err != nil {
				t.Errorf("%s names %s, which does not exist", page, match[1])
			}
		}
	}
	if named < 50 {
		t.Errorf("only %d paths were found", named)
	}
}

// anchors returns the fragments that GitHub gives a page's headings.
func anchors(page string) (all []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(page, -1) {
		all = append(all, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return all
}

func TestEveryLinkLeadsSomewhereAndTheContentsListEveryPage(t *testing.T) {
	const contents = "../docs/README.md"
	listed := []string{contents, "../README.md"}
	for _, page := range manual() {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(readFile(t, page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if text, err := os.ReadFile(target); err != nil || link[2] != "" && !slices.Contains(anchors(string(text)), link[2]) {
				t.Errorf("%s has the broken link %s", page, link[0][1:])
			}
			if page == contents {
				listed = append(listed, target)
			}
		}
	}
	for _, page := range manual() {
		if !slices.Contains(listed, page) {
			t.Errorf("%s does not list %s", contents, page)
		}
	}
}
