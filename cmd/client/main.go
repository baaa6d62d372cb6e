// Command client lists and plays the videos at a proxy.
package main

import (
	"context"
	"log/slog"

	"patchcast/client"
	"patchcast/cmd/internal/cli"
	"patchcast/internal/wire/upstream"
)

type commands struct {
	Play         play         `cmd:"" help:"Play a video."`
	List         list         `cmd:"" help:"List the videos."`
	Web          web          `cmd:"" help:"Watch in a browser, with the video coming by multicast."`
	Completion   completion   `cmd:"" help:"Print a script that completes commands, flags and ids in a shell."`
	Complete     complete     `cmd:"" hidden:"" passthrough:""`
	CompleteBash completeBash `cmd:"" hidden:"" passthrough:""`
	cli.Connection
}

func main() {
	cli.Main("client", "List and play the videos at a Patchcast proxy.\n\n"+
		"  client list\n  client play video42\n  client play video42 -o copy.mp4\n  client web", &commands{})
}

func (c *commands) open(ctx context.Context) (*client.Client, error) {
	config, err := c.Locate(ctx, "proxy", stderr)
	if err != nil {
		return nil, err
	}
	return newClient(config)
}

func newClient(config upstream.Config) (*client.Client, error) {
	log := slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelInfo}))
	return client.New(client.Config{Proxy: config.URL, Token: config.Token, TLS: config.TLS, Log: log})
}
