package cli

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// clientFlags are the flags that the patchcast tools inherit from the client's configuration file, unless their own
// file sets them.
var clientFlags = []string{"proxy", "token-file", "ca-file"}

// clientSettings returns the settings in the client's configuration file. It returns nil if the tool is calling a
// different daemon from the proxy that the file is for.
func (s *settings) clientSettings(line *kong.Context) (*settings, error) {
	named := cmp.Or(os.Getenv(envVariable("proxy")), s.values["proxy"])
	for _, step := range line.Path {
		isURL := step.Positional != nil && step.Positional.Name == "url"
		if isURL || step.Flag != nil && step.Flag.Name == "proxy" && !step.Resolved {
			named = line.Value(step).String()
		}
	}
	// link calls an origin only if it is given one. Every other command with that flag always does.
	isForOrigin := func(flag *kong.Flag) bool { return flag.Name == "origin" && flag.HasDefault }
	if IsTyped(line, "origin") || slices.ContainsFunc(line.Flags(), isForOrigin) {
		return nil, nil
	}
	client := &settings{command: "client"}
	err := client.read(nil)
	// An unreadable file matches no daemon, so its error is returned only if no daemon was named.
	isForNamed := err == nil && normalizeURL(named) == normalizeURL(cmp.Or(client.values["proxy"], localProxy))
	if named != "" && !isForNamed {
		return nil, nil
	}
	return client, err
}

// IsTyped reports whether a flag is on the command line itself, and not only in the environment or a file.
func IsTyped(line *kong.Context, name string) bool {
	isIt := func(step *kong.Path) bool { return step.Flag != nil && step.Flag.Name == name && !step.Resolved }
	return slices.ContainsFunc(line.Path, isIt)
}

func normalizeURL(url string) string {
	return strings.TrimRight(strings.TrimPrefix(url, "http://"), "/")
}
