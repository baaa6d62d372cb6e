//go:build linux

package e2e

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestTheFlagReferenceIsTrue(t *testing.T) {
	flag := regexp.MustCompile(`--[a-z][a-z-]*`)
	documented := flag.FindAllString(string(read(t, "../../docs/commands.md")), -1)
	var taken []string
	for _, command := range []string{"origin", "proxy", "client play", "client list", "client web", "patchcast link", "patchcast demo", "patchcast simulate", "patchcast figures",
		"patchcast topology", "patchcast load", "patchcast predict", "patchcast pin", "patchcast rehearse", "patchcast report", "patchcast status", "patchcast doctor"} {
		words := strings.Fields(command + " --help")
		taken = append(taken, flag.FindAllString(loopback(t).command(words[0], words[1:]...).start().succeeds().stdout.String(), -1)...)
	}
	for _, name := range taken {
		if name != "--help" && !slices.Contains(documented, name) {
			t.Errorf("%s is not in docs/commands.md", name)
		}
	}
	for _, name := range documented {
		if !slices.Contains(taken, name) {
			t.Errorf("docs/commands.md has %s, which no command takes", name)
		}
	}
}
