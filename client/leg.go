package client

import (
	"context"
	"errors"
	"sync/atomic"

	"patchcast/internal/receive"
	"patchcast/internal/schedule/merge"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

// leg is the part of a viewing that comes from one version. Most viewings have one. sequence.go starts any others.
type leg struct {
	video     video.Manifest
	full      video.Version // of the full picture, once the site has said; only watchChoice uses it
	edge      *video.Edge   // nil for a stored video
	source    *source
	playback  *receive.Playback
	stop      context.CancelFunc
	isLeaving atomic.Bool   // the site has moved to another rendition
	replaced  chan struct{} // closed when the next leg has begun, or has failed to
}

func (l *leg) close() error {
	defer l.stop()
	return l.playback.Close()
}

// hasEnded reports whether the leg is of an event that is over.
func (l *leg) hasEnded() bool {
	if l.edge == nil {
		return false
	}
	extent, _ := l.edge.Now()
	return extent.End > 0
}

// openLeg starts to receive. The caller sets the video, the start position and the request time in config, and openLeg
// fills in the rest.
func (c *Client) openLeg(ctx context.Context, config receive.PlaybackConfig, options Options) (_ *leg, err error) {
	m := config.Video
	l := &leg{video: m, replaced: make(chan struct{})}
	ctx, l.stop = context.WithCancel(ctx)
	defer func() {
		if err != nil {
			l.stop()
		}
	}()
	if config.Log = c.config.Log; !m.Live {
		config.File = options.File
	} else if err := c.follow(ctx, &config); err != nil {
		return nil, err
	}

	request := wire.LeaseRequest{Version: m.Version, Unicast: options.NoMulticast, Reserve: true, Quick: true}
	config.Upstream = receive.Upstream{
		Daemon:      func() *upstream.Daemon { return c.proxy },
		Multicast:   c.receiver,
		Path:        func() (multicast.Path, error) { return c.proxy.Path(c.config.Network, "") },
		Request:     func() wire.LeaseRequest { return request },
		OnDemand:    true,
		Width:       merge.MaxWidth,
		TakesParity: true,
	}
	var link linkPlan
	if options.MaxBitsPerSecond > 0 {
		link, err = planLink(m, units.Rate(options.MaxBitsPerSecond))
		if err != nil {
			return nil, err
		}
		config.Throttled = true
		request.Unicast = request.Unicast || !link.stream
		request.Reserve, request.Quick = link.reserve, false
		// Do without parity, and without an on-demand stream that is all on one group: other viewers determine their
		// rates.
		config.Upstream.OnDemand, config.Upstream.TakesParity = false, false
		config.Upstream.Width = link.bands
	}
	l.edge, l.source = config.Edge, c.newSource(link)
	config.Source, config.Upstream.Heard = l.source, l.source.countMulticast

	l.playback, err = receive.Play(ctx, config)
	if err != nil {
		return nil, err
	}
	return l, nil
}

// follow starts to track the live edge of an event in config.Edge, waits for the first update, and adjusts config.Start
// and config.Live to match it.
func (c *Client) follow(ctx context.Context, config *receive.PlaybackConfig) error {
	config.Edge = video.NewEdge()
	go c.proxy.Follow(ctx, config.Video, config.Edge)
	noNews := errors.New("the proxy has no news of the event")
	first, cancel := context.WithTimeoutCause(ctx, upstream.RetryTimeout, noNews)
	defer cancel()
	extent, err := config.Edge.Await(first, 0)
	switch {
	case extent.End > 0:
		config.Live = false // the event has ended, so it plays like a stored video
	case config.Live && config.Start <= config.Video.FromOffset:
		config.Start = extent.Join
	}
	return err
}
