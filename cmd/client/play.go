package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/alecthomas/kong"

	"patchcast/client"
	"patchcast/cmd/internal/cli"
	model "patchcast/internal/schedule/player"
	"patchcast/internal/video/units"
)

type play struct {
	ID          string         `arg:"" help:"The video, as client list shows it."`
	Player      string         `placeholder:"CMD" help:"The player and its options. Default: mpv, ffplay or VLC, whichever is installed."`
	Output      *string        `xor:"to" short:"o" placeholder:"FILE" help:"Write the video to a file or, with -, to standard output as it comes."`
	Serve       *string        `xor:"to" placeholder:"ADDR" help:"Start no player. Print a URL that any player can open, and serve it until stopped."`
	Start       *time.Duration `placeholder:"DUR" help:"Begin there. Default: the start or, for a live event, what is happening now."`
	Wait        bool           `help:"If there is no such video, wait for it: it may be a live event that has not begun."`
	Speed       float64        `placeholder:"F" help:"How fast the player plays, such as 1.5, if the client cannot find that out."`
	MaxRate     units.Rate     `placeholder:"RATE" help:"Keep all that arrives within this rate, for a slow link."`
	Exact       bool           `help:"Play the very video that the id names, even if only a smaller rendition fits the site's link."`
	NoMulticast bool           `help:"Use unicast only."`
	Report      string         `placeholder:"FILE" help:"On exit, write start-up time, stalls and bytes by kind as JSON."`
}

// Help adds to the command's help.
func (*play) Help() string {
	return "Examples:\n\n  client play video42\n  client play talks/intro --start 12m30s --player vlc\n" +
		"  client play video42 -o copy.mp4\n  client play video42 --serve 127.0.0.1:0"
}

// destination is where a viewing is delivered: a file, a URL or a player. It is opened before the video is requested,
// so that a bad destination causes no traffic.
type destination interface {
	// prepare sets the viewing options that the destination needs.
	prepare(*client.Options)
	deliver(context.Context, *observedViewing) error
	close()
}

func (p *play) start() time.Duration { return *cmp.Or(p.Start, new(time.Duration)) }

func (p *play) destination(ctx context.Context) (destination, error) {
	switch {
	case p.Output != nil:
		return toFile(ctx, *p.Output, p.start())
	case p.Serve != nil:
		return toURL(*p.Serve, p.start())
	default:
		return toPlayer(p.Player, p.start())
	}
}

func (p *play) Run(ctx context.Context, root *commands, line *kong.Context) (err error) {
	// --player conflicts with -o and --serve only on the command line. A player from the configuration is just a
	// default.
	if (p.Output != nil || p.Serve != nil) && cli.IsTyped(line, "player") {
		return cli.Usagef("--player, -o and --serve are three places for the video to go: give one")
	}
	if p.Output != nil && p.Report != "" && sameOutput(*p.Output, p.Report) {
		return cli.Usagef("-o and --report name the same place: give each its own")
	}
	if p.Speed < 0 || p.Speed > model.MaxSpeed {
		return cli.Usagef("--speed: %v is not between 0 and %d", p.Speed, model.MaxSpeed)
	}
	var stats client.Report
	if p.Report != "" {
		report, failed := openOutput(ctx, p.Report)
		if failed != nil {
			return fmt.Errorf("--report: %w", failed)
		}
		defer report.discard()
		defer func() {
			failed := json.NewEncoder(report).Encode(stats)
			if failed == nil {
				failed = report.commit()
			}
			err = errors.Join(err, failed)
		}()
	}

	c, err := root.open(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	to, err := p.destination(ctx)
	if err != nil {
		return err
	}
	defer to.close()

	options := client.Options{
		NoMulticast:      p.NoMulticast,
		Start:            p.start(),
		FromStart:        p.Start != nil,
		Wait:             p.Wait,
		MaxBitsPerSecond: int64(p.MaxRate),
	}
	if p.Exact {
		options.Rendition = client.Exact
	}
	to.prepare(&options)
	playing, err := c.Play(ctx, p.ID, options)
	if errors.Is(err, client.ErrNotFound) {
		return fmt.Errorf("%w (for a live event that has not begun, give --wait)", err)
	} else if err != nil {
		return err
	}
	viewing := &observedViewing{Viewing: playing, fixedSpeed: p.Speed > 0}
	if viewing.fixedSpeed {
		viewing.SetSpeed(p.Speed)
	}
	stop := showProgress(viewing)
	err = to.deliver(ctx, viewing)
	stop()
	err = errors.Join(err, viewing.Close())
	stats = viewing.report()
	return err
}
