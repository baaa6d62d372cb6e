package main

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"path"
	"strings"
	"time"

	"patchcast/client"
	"patchcast/cmd/client/internal/player"
	"patchcast/cmd/internal/cli"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
)

// urlDestination serves a viewing at a URL.
type urlDestination struct {
	listener net.Listener
	start    time.Duration
	player   *player.Player // nil if the user opens the URL
}

func toURL(addr string, start time.Duration) (destination, error) {
	listener, err := net.Listen("tcp", cmp.Or(addr, "127.0.0.1:0"))
	if err != nil {
		return nil, cli.AddressError("--serve", err)
	}
	return urlDestination{listener: listener, start: start}, nil
}

func toPlayer(command string, start time.Duration) (destination, error) {
	found, err := player.Find(command)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	return urlDestination{listener, start, &found}, err
}

func (urlDestination) prepare(*client.Options) {}
func (d urlDestination) close()                { d.listener.Close() }

func (d urlDestination) deliver(ctx context.Context, viewing *observedViewing) error {
	info := viewing.Video()
	show := player.Show{Start: d.start, MPEGTS: info.MediaType == video.MPEGTS, Unindexed: info.Unindexed}
	playerStarts := d.player != nil && d.player.CanStartAt(show)
	show.Cut = d.start > 0 && viewing.Cuttable() && (!playerStarts || !viewing.Seekable())

	server := newPrivateServer(viewing)
	if show.Cut {
		server.video = viewing.FromStart()
	}
	base := "http://" + reachable(d.listener.Addr().String()) + server.secret
	// Players show the last part of the URL as the title.
	show.URL = base + url.PathEscape(path.Base(info.ID))
	switch {
	case d.player != nil && d.player.SkipsScan(show):
		show.URL += client.Indexed
	case d.start > 0 && !show.Cut && !playerStarts:
		show.URL += fmt.Sprint("#t=", d.start.Seconds())
		fmt.Fprintln(stderr, "client: only browsers take the start from the URL: give any other player its own option")
	}
	for _, name := range server.addSubtitles(ctx, viewing.Viewing) {
		show.Subtitles = append(show.Subtitles, base+name)
		if d.player == nil || !d.player.TakesSubtitles() {
			fmt.Fprintln(stderr, "client: subtitles are at", base+name)
		}
	}
	defer server.serve(d.listener)()

	if d.player == nil {
		return serve(ctx, show.URL, viewing.Viewing)
	}
	err := d.player.Run(ctx, show, viewing)
	if err == nil {
		server.awaitHandOver(ctx)
	}
	return cmp.Or(viewing.Err(), err)
}

// reachable replaces a wildcard host in addr with this host's name, so that the address can be used in a URL.
func reachable(addr string) string {
	for _, wildcard := range []string{"[::]:", "0.0.0.0:"} {
		if port, ok := strings.CutPrefix(addr, wildcard); ok {
			if host, err := os.Hostname(); err == nil {
				return net.JoinHostPort(host, port)
			}
		}
	}
	return addr
}

// serve prints address and blocks until ctx ends, when it returns nil, or until the viewing fails.
func serve(ctx context.Context, address string, viewing *client.Viewing) error {
	if _, err := fmt.Println(address); err != nil {
		return err
	}
	for wait.For(ctx, time.Second) {
		if err := viewing.Err(); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}
