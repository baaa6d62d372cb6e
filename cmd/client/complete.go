package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"patchcast/cmd/internal/cli"
)

type completion struct {
	Shell string `type:"name" arg:"" enum:"bash,zsh,fish" help:"One of ${enum}."`
}

// Help adds to the command's help.
func (*completion) Help() string {
	return "Examples:\n\n  source <(client completion bash)\n" +
		"  source <(client completion zsh)\n  client completion fish | source"
}

// Each script passes the words up to the cursor to the complete command.
var scripts = map[string]string{
	"bash": `_patchcast_client() {
  local line words
  COMPREPLY=()
  read -ra words <<<"${COMP_LINE:0:COMP_POINT}"
  [[ -z $2 ]] && words+=("")
  while IFS= read -r line; do COMPREPLY+=("$(printf %q "$line")"); done < <("$1" complete "${words[@]:1}" 2>/dev/null)
}
complete -o default -F _patchcast_client client
`,
	"zsh": `_patchcast_client() {
  local -a found=(${(f)"$(${words[1]} complete "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
  compadd -a found || _files
}
compdef _patchcast_client client
`,
	"fish": `complete -c client -f -a '(client complete (commandline -opc)[2..] (commandline -ct) 2>/dev/null)'
`,
}

func (c *completion) Run() error {
	_, err := fmt.Print(scripts[c.Shell])
	return err
}

// complete prints what the last word could be.
type complete struct {
	Words []string `arg:"" optional:""`
}

func (c *complete) Run(ctx context.Context, root *commands, line *kong.Context) error {
	if len(c.Words) == 0 {
		return nil
	}
	before := c.Words[:len(c.Words)-1]
	word := c.Words[len(c.Words)-1]
	flags, command := line.Model.Flags, ""
	var choices []string
	for _, child := range line.Model.Children {
		if slices.Contains(before, child.Name) {
			flags = append(flags, child.Flags...)
			command = child.Name
		} else if !child.Hidden {
			choices = append(choices, child.Name)
		}
	}
	takesValue := func(f *kong.Flag) bool {
		return len(before) > 0 && !f.IsBool() &&
			slices.Contains([]string{"--" + f.Name, "-" + string(f.Short)}, before[len(before)-1])
	}
	switch {
	case slices.ContainsFunc(flags, takesValue):
		return nil
	case strings.HasPrefix(word, "-"):
		choices = nil
		for _, flag := range flags {
			choices = append(choices, "--"+flag.Name)
		}
	case command == "play":
		choices = ids(ctx, root.connection, before)
	case command == "completion":
		choices = []string{"bash", "fish", "zsh"}
	case command != "":
		return nil
	}
	var lines strings.Builder
	for _, choice := range choices {
		if strings.HasPrefix(choice, word) && cli.Printable(choice) == choice {
			fmt.Fprintln(&lines, choice)
		}
	}
	_, err := fmt.Print(&lines)
	return err
}

// ids returns none if the proxy does not answer soon.
func ids(ctx context.Context, to connection, words []string) (ids []string) {
	flags := map[string]*string{"--proxy": &to.Proxy, "--token-file": &to.TokenFile, "--ca-file": &to.CAFile}
	for flag, value := range flags {
		if i := slices.Index(words, flag); i >= 0 && i+1 < len(words) {
			*value = words[i+1]
		}
	}
	c, err := to.open()
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	videos, _ := c.List(ctx)
	for _, v := range videos {
		ids = append(ids, v.ID)
	}
	return ids
}
