package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2"

	"patchcast/internal/disk/textfile"
)

// common has the flags of every command.
type common struct {
	Config  string           `placeholder:"FILE" help:"Flags as TOML. Default: patchcast/${name}.toml in the user's configuration folder, if it is there."`
	Version kong.VersionFlag `help:"Print the version."`
}

// settings are the flags in a configuration file. The command line and the environment come before them.
type settings struct {
	command string // which names the default file
	path    string
	text    string
	values  map[string]string // by flag; nil until read
	lists   map[string][]any  // strings for flags that may be repeated, in the only type that kong takes as a list
}

func variable(flag string) string {
	return "PATCHCAST_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// Validate implements kong.Resolver.
func (*settings) Validate(*kong.Application) error { return nil }

// Resolve implements kong.Resolver. It also serves the environment, in which an empty variable is one that is not set.
func (s *settings) Resolve(line *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	value, ok := s.values[flag.Name]
	if !ok && s.command == "patchcast" && slices.Contains(clientFlags, flag.Name) {
		if client, err := s.clientsFor(line); err != nil {
			return nil, err
		} else if client != nil {
			return client.Resolve(line, nil, flag)
		}
	}
	var from string
	if ok {
		from = fmt.Sprintf("%s, line %d", s.path, s.line(flag.Name))
	}
	if set := os.Getenv(variable(flag.Name)); set != "" && !s.isForADaemon(flag.Name, set) {
		value = set
		ok = true
		from = variable(flag.Name)
	}
	if list, isList := s.lists[flag.Name]; isList && from != variable(flag.Name) {
		if !flag.IsSlice() {
			return nil, fmt.Errorf("%s: %q must be one value, and not a list", from, flag.Name)
		}
		return list, nil
	}
	if !ok || flag.Name == "version" || flag.Name == "help" {
		return nil, nil
	}
	// Trying it here lets the error say where the value came from.
	if err := flag.Mapper.Decode(&kong.DecodeContext{
		Value: flag.Value,
		Scan:  kong.ScanFromTokens(kong.Token{Type: kong.FlagValueToken, Value: value}),
	},
		scratch(flag)); err != nil {
		return nil, fmt.Errorf("%s: %w", from, err)
	}
	return value, nil
}

// find reads the file, once the command line has been read. kong calls it for each part of that.
func (s *settings) find(line *kong.Context) error {
	if s.values != nil {
		return nil
	}
	s.path = os.Getenv(variable("config"))
	known := make(map[string]bool)
	// Visit returns only the visitor's errors.
	_ = kong.Visit(line.Model, func(node kong.Visitable, next kong.Next) error {
		if flag, ok := node.(*kong.Flag); ok {
			known[flag.Name] = !slices.Contains([]string{"config", "help", "version"}, flag.Name)
			if given, _ := line.FlagValue(flag).(string); flag.Name == "config" {
				s.path = cmp.Or(given, s.path)
			}
		}
		return next(nil)
	})
	return s.read(known)
}

// read takes any key if none is known.
func (s *settings) read(known map[string]bool) (err error) {
	s.values = make(map[string]string)
	s.lists = make(map[string][]any)
	given := s.path != ""
	if dir, homeless := os.UserConfigDir(); !given && homeless == nil {
		s.path = filepath.Join(dir, "patchcast", s.command+".toml")
	}
	s.text, err = textfile.Read(s.path, 1<<20)
	if err != nil {
		if !given && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)) {
			return nil
		}
		return fmt.Errorf("--config: %w", err)
	}
	s.text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(s.text)
	var table map[string]any
	if malformed, ok := errors.AsType[*toml.DecodeError](toml.Unmarshal([]byte(s.text), &table)); ok {
		line, _ := malformed.Position()
		advice := `write each line like listen = "127.0.0.1:8400", and a path with backslashes in 'single quotes'`
		if !utf8.ValidString(s.text) {
			advice = "save the file as UTF-8"
		}
		return fmt.Errorf("%s, line %d: %w: %s", s.path, line, malformed, advice)
	}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		flag := strings.ReplaceAll(key, "_", "-")
		_, twice := s.values[flag]
		var problem string
		switch {
		case !s.take(flag, table[key]):
			problem = "must be one value, or a list of text: the file has no sections"
		case twice:
			problem = "is set twice"
		case known != nil && !known[flag]:
			problem = fmt.Sprintf("is no setting: the nearest is %q", nearest(flag, known))
		}
		if problem != "" {
			return fmt.Errorf("%s, line %d: %q %s", s.path, s.line(flag), key, problem)
		}
	}
	return nil
}

// take notes what TOML has for a flag, and reports whether that is of a kind that a flag can take.
func (s *settings) take(flag string, value any) bool {
	s.values[flag] = fmt.Sprint(value)
	switch value := value.(type) {
	case string, bool, int64, float64:
		return true
	case []any:
		s.lists[flag] = value
		return !slices.ContainsFunc(value, func(item any) bool {
			_, isText := item.(string)
			return !isText
		})
	}
	return false
}

// line returns where a flag is set.
func (s *settings) line(flag string) int {
	key := strings.ReplaceAll(regexp.QuoteMeta(flag), "-", "[-_]")
	at := regexp.MustCompile(`(?m)^[ \t\["']*` + key + `["' \t]*[=\].]`).FindStringIndex(s.text)
	if at == nil {
		return 1
	}
	return 1 + strings.Count(s.text[:at[0]], "\n")
}

func nearest(key string, known map[string]bool) string {
	distance := func(flag string) int { return levenshtein.ComputeDistance(strings.ToLower(key), flag) }
	flags := slices.DeleteFunc(slices.Sorted(maps.Keys(known)), func(flag string) bool { return !known[flag] })
	return slices.MinFunc(flags, func(a, b string) int { return cmp.Compare(distance(a), distance(b)) })
}

func scratch(flag *kong.Flag) reflect.Value { return reflect.New(flag.Target.Type()).Elem() }

var amount = regexp.MustCompile(`^\.?\d[^/]*$`)

// isForADaemon reports whether a variable names a daemon's folder, where the tools have an amount by the same name.
func (s *settings) isForADaemon(flag, value string) bool {
	return s.command == "patchcast" && (flag == "videos" || flag == "cache") && !amount.MatchString(value)
}
