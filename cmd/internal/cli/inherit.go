package cli

import (
	"cmp"
	"os"
	"strings"

	"github.com/alecthomas/kong"
)

// clientFlags are those that the tools take from the client's file, if their own does not have them.
var clientFlags = []string{"proxy", "token-file", "ca-file"}

// clientsFor returns the client's settings, or nil if a tool is to call another daemon than they are for.
func (s *settings) clientsFor(line *kong.Context) (*settings, error) {
	named := cmp.Or(os.Getenv(variable("proxy")), s.values["proxy"])
	for _, step := range line.Path {
		isURL := step.Positional != nil && step.Positional.Name == "url"
		if isURL || step.Flag != nil && step.Flag.Name == "proxy" && !step.Resolved {
			named = line.Value(step).String()
		}
	}
	client := &settings{command: "client"}
	err := client.read(nil)
	// A file that cannot be read is for no daemon in particular.
	isForNamed := err == nil && plainURL(named) == plainURL(cmp.Or(client.values["proxy"], localProxy))
	if named != "" && !isForNamed {
		return nil, nil
	}
	return client, err
}

func plainURL(url string) string { return strings.TrimRight(strings.TrimPrefix(url, "http://"), "/") }
