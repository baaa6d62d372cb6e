// Package cli is what the commands have in common: flags as people type them, signals, and a failure as one line.
package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"os/signal"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/alecthomas/kong"

	"patchcast/internal/daemon"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// Exit codes.
const (
	exitFailure     = 1
	exitUsage       = 2
	exitInterrupted = 130
)

// Main parses the command line into the grammar, a pointer to a kong struct, and calls the chosen Run(ctx) method.
// SIGINT or SIGTERM ends ctx, and a second one ends the process. So does SIGHUP, unless the command is a daemon.
func Main[G any](name, description string, grammar *G) {
	called := name
	if base := filepath.Base(os.Args[0]); base == "patchcast-"+name { // as the Debian package has the daemons
		called = base
	}
	fail := func(code int, message string) {
		fmt.Fprintf(failures(), "%s: %s\n", called, strings.ReplaceAll(message, "\n", "; "))
		os.Exit(code)
	}
	file := &settings{command: name}
	parser, err := kong.New(
		grammar,
		kong.Name(called),
		kong.Description(
			description+"\n\nEach flag can also be set in the environment, as --token-file is by PATCHCAST_TOKEN_FILE.",
		),
		kong.Embed(new(common)),
		kong.Resolvers(file),
		kong.WithBeforeResolve(file.find),
		kong.Vars{"name": name, "version": name + " " + wire.Release()},
		paths,
		names,
		parsed(units.ParseBytes),
		parsed(daemon.ParseDSCP),
		parsed(units.ParseRate),
		parsed(parseDuration),
		parsed(parseGroups),
		parsed(parseNumber),
		parsed(parseCount),
	)
	if err != nil {
		fail(exitFailure, err.Error())
	}
	command, err := parser.Parse(os.Args[1:])
	if err != nil {
		fail(exitUsage, fmt.Sprintf("%s (see %s --help)", password.ReplaceAllString(err.Error(), "...@"), called))
	}

	// A closed pipe then fails the write, and the command can clean up.
	signal.Ignore(syscall.SIGPIPE)
	stops := []os.Signal{os.Interrupt, syscall.SIGTERM}
	_, isDaemon := any(grammar).(interface{ reloadsAtHangUp() })
	if !isDaemon && !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		stops = append(stops, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), stops...)
	context.AfterFunc(ctx, stop)
	command.BindTo(ctx, (*context.Context)(nil))
	if err := command.Run(); err != nil && ctx.Err() != nil {
		fail(exitInterrupted, "interrupted")
	} else if wire.IsBadSetting(err) {
		fail(exitUsage, err.Error())
	} else if err != nil {
		fail(exitFailure, err.Error())
	}
}

// password matches what may be one, in a URL that the parser quotes.
var password = regexp.MustCompile(`[^\s"]*:\S*@`)

// Usagef returns the error of a flag that is wrong in itself, whatever the files and the network are like.
func Usagef(format string, args ...any) error { return wire.BadSetting(fmt.Errorf(format, args...)) }

// names takes the value of a flag that is tagged type:"name" in any letter case.
var names = kong.NamedMapper("name", kong.MapperFunc(func(ctx *kong.DecodeContext, target reflect.Value) error {
	var name string
	if err := ctx.Scan.PopValueInto("name", &name); err != nil {
		return err
	}
	target.SetString(strings.ToLower(name))
	return nil
}))

// parsed makes flags of type T go through a parser.
func parsed[T any](parse func(string) (T, error)) kong.Option {
	return kong.TypeMapper(
		reflect.TypeFor[T](),
		kong.MapperFunc(func(ctx *kong.DecodeContext, target reflect.Value) error {
			// Popping without a check lets a negative number reach the parser, which has more to say about it.
			token := ctx.Scan.Pop()
			if token.IsEOL() {
				return errors.New("a value is missing")
			}
			value, err := parse(fmt.Sprint(token.Value))
			if err == nil {
				target.Set(reflect.ValueOf(value))
			}
			return err
		}),
	)
}

func parseDuration(s string) (time.Duration, error) {
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a length of time: write it like 90s or 2h", s)
	}
	return d, nil
}

func parseNumber(s string) (float64, error) {
	n, err := strconv.ParseFloat(s, 64)
	if err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
		return 0, fmt.Errorf("%q is not a number: write it like 0.4", s)
	}
	return n, nil
}

func parseCount(s string) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil || n < 0 {
		return 0, fmt.Errorf("%q is not a count: write a whole number, like 100", s)
	}
	return n, nil
}

func parseGroups(s string) (netip.Prefix, error) {
	groups, err := netip.ParsePrefix(s)
	if err != nil {
		return groups, fmt.Errorf("%q is not a range of addresses: write it like 239.192.0.0/16", s)
	}
	return groups, nil
}

// Printable quotes a name if it has characters that would move the cursor or break a table.
func Printable(name string) string {
	if strings.ContainsFunc(name, unicode.IsControl) {
		return strconv.Quote(name)
	}
	return name
}
