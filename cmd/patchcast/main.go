// Command patchcast provides the tools that accompany the daemons: a demo, planning, simulation, load generation and
// diagnostics.
package main

import (
	"context"
	"os"

	"patchcast/allocation"
	"patchcast/cmd/internal/cli"
	"patchcast/cmd/patchcast/internal/demo"
	"patchcast/cmd/patchcast/internal/figures"
)

type commands struct {
	Demo     demoCommand     `cmd:"" help:"Run an origin, two proxies and a dozen viewers on loopback, and show the traffic saved."`
	Plan     planCommand     `cmd:"" help:"Share out the caches for a workload, and show what that saves."`
	Simulate simulateCommand `cmd:"" help:"Pass requests through the daemons' own schedule, under a plan or the control loop, or through plain caches."`
	Topology topologyCommand `cmd:"" help:"Place an origin and sites on a network's graph, and show their paths and β."`
	Load     loadCommand     `cmd:"" help:"Run many real viewers in one process, or make a library for them."`
	Predict  predictCommand  `cmd:"" help:"Say how many bytes an origin sends for a log of requests, with heads and headers."`
	Status   statusCommand   `cmd:"" help:"Show the essentials of a running daemon."`
	Link     linkCommand     `cmd:"" help:"Make a URL that plays one video for some time, with no token."`
	Pin      pinCommand      `cmd:"" help:"Have the sites hold all of a video."`
	Unpin    unpinCommand    `cmd:"" help:"Leave a pinned video to the plan again."`
	Withdraw withdrawCommand `cmd:"" help:"End a video's viewings, and have no daemon list, serve or hold it."`
	Restore  restoreCommand  `cmd:"" help:"Offer a withdrawn video again."`
	Rehearse rehearseCommand `cmd:"" help:"Test whether an event of some rate would reach each site."`
	Report   reportCommand   `cmd:"" help:"Say how many people have watched a video, and how long they stalled."`
	Doctor   doctorCommand   `cmd:"" help:"Test the path from a daemon to this host, and say why multicast does not arrive."`
	Figures  figuresCommand  `cmd:"" help:"Draw the paper's evaluation."`
}

func main() {
	cli.Main(
		"patchcast",
		"Tools for Patchcast.\n\n  patchcast demo\n  patchcast plan --proxies 10 --demand 5 --cache 2%\n"+
			"  patchcast simulate --log requests.csv --length 45m --cache 200GB",
		&commands{},
	)
}

type demoCommand struct {
	Files  []string `arg:"" optional:"" name:"file" help:"Videos to play. Default: a built-in clip."`
	Scheme string   `type:"name" default:"dynamic" enum:"baseline,dynamic,unicast,merge" placeholder:"NAME" help:"One of ${enum} (${default})."`
	Live   bool     `help:"Show a live event, from a built-in encoder."`
	Keep   bool     `help:"Go on with more viewers until stopped, to look at the pages and to play."`
}

func (d *demoCommand) Run(ctx context.Context) error {
	if d.Live && len(d.Files) > 0 {
		return cli.Usagef("--live shows a built-in event, and takes no files")
	}
	return demo.Run(ctx, demo.Config{
		Files:  d.Files,
		Scheme: allocation.Scheme(d.Scheme),
		Live:   d.Live,
		Keep:   d.Keep,
	}, os.Stdout, os.Stderr)
}

type figuresCommand struct {
	Out    string `required:"" placeholder:"DIR" help:"The folder for the pictures, and the CSV beside each."`
	From   string `xor:"what" placeholder:"FILE" help:"Draw just this CSV file, which has the columns of the others."`
	People bool   `xor:"what" help:"Draw instead how the control loop compares with plain caches, for people. That takes minutes."`
	Format string `type:"name" default:"svg" enum:"svg,png" placeholder:"NAME" help:"One of ${enum} (${default})."`
}

func (f *figuresCommand) Run(ctx context.Context) error {
	if f.From != "" {
		return figures.Redraw(f.From, f.Out, f.Format)
	}
	return figures.Draw(ctx, f.Out, f.Format, f.People, os.Stderr)
}
