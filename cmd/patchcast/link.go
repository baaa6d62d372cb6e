package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/alecthomas/kong"

	"patchcast/cmd/internal/cli"
	"patchcast/internal/daemon"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

type linkCommand struct {
	ID      string         `arg:"" help:"The video, as client list shows it."`
	Expires time.Duration  `default:"168h" placeholder:"DUR" help:"How long the link works (${default}), up to a year."`
	Start   *time.Duration `placeholder:"DUR" help:"Have the page begin there."`
	Direct  bool           `help:"Link to the video itself, for a player, and not to its page."`
	Future  bool           `help:"The id is that of a live event that has not begun."`
	Origin  string         `placeholder:"URL" help:"Make one link for all sites, at this origin. It sends each viewer to their own site."`
	proxyFlags
}

func (c *linkCommand) Run(ctx context.Context, line *kong.Context) error {
	if c.Direct && c.Start != nil {
		return cli.Usagef("--start is for the page, and so contradicts --direct")
	}
	if c.Expires == 0 || c.Expires > daemon.MaxKeyLifetime {
		return cli.Usagef("--expires must be above zero, and a year at most")
	}
	if c.Origin != "" && (c.Direct || cli.IsTyped(line, "proxy")) {
		return cli.Usagef("--origin links to each viewer's own site, and so contradicts --direct and --proxy")
	}
	maker, err := c.maker(ctx)
	if err != nil {
		return err
	}
	id := c.ID
	if !c.Future {
		m, err := maker.Manifest(ctx, id)
		if err != nil {
			return err
		}
		id = m.ID
	}
	link, err := maker.Link(ctx, wire.LinkRequest{ID: id, Seconds: wire.SecondsOf(c.Expires)})
	if err != nil {
		return err
	}

	address := maker.URL() + link.Page
	switch {
	case c.Direct:
		address = maker.URL() + link.Play
	case c.Start == nil:
	case c.Origin == "":
		address += fmt.Sprint("#t=", c.Start.Seconds())
	case link.Expires.IsZero(): // a fragment would not get past the page on which a viewer chooses a site
		address += fmt.Sprint("?t=", c.Start.Seconds())
	default:
		address += fmt.Sprint("&t=", c.Start.Seconds())
	}
	if link.Expires.IsZero() {
		fmt.Fprintln(os.Stderr, "patchcast: the daemon has no token, so this link needs no key and never expires")
	}
	_, err = fmt.Println(address)
	return err
}

// maker returns the daemon that is to make the link.
func (c *linkCommand) maker(ctx context.Context) (*upstream.Daemon, error) {
	if c.Origin != "" {
		return originFlags{Origin: c.Origin, Caller: c.Caller}.connect()
	}
	return c.connect(ctx, "")
}
