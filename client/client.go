// Package client plays videos from a proxy.
//
// The client works the same way under every delivery scheme. A [Viewing] joins the multicast group that the proxy
// names, writes the packets that arrive into a sparse file, fetches the missing ranges by unicast, and verifies each
// block against its hash before the block can be read.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"

	"patchcast/internal/video"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

// DefaultProxy is the URL of a proxy on this host that listens on its default address.
const DefaultProxy = "http://127.0.0.1:8401"

// Config configures a Client. The zero Config is valid.
type Config struct {
	Proxy string // the proxy's URL; default: DefaultProxy
	Token string
	TLS   *tls.Config // for an https URL; default: the system's certificate authorities

	Network multicast.Network                                                    // default: multicast.System
	Dial    func(ctx context.Context, network, address string) (net.Conn, error) // default: the system's
	Log     *slog.Logger                                                         // default: slog.Default
}

// Client lists and plays the videos at one proxy. Its methods may be called from any goroutine.
type Client struct {
	config   Config
	proxy    *upstream.Daemon
	receiver *multicast.Receiver
}

// New validates config and returns a Client. It does not contact the proxy.
func New(config Config) (*Client, error) {
	config.Log = cmp.Or(config.Log, slog.Default())
	if config.Network == nil {
		config.Network = multicast.System(config.Log)
	}
	receiver := multicast.NewReceiver(multicast.ReceiverConfig{Network: config.Network, Log: config.Log})
	proxy, err := upstream.New(upstream.Config{
		Role:      "proxy",
		URL:       cmp.Or(config.Proxy, DefaultProxy),
		Token:     config.Token,
		TokenFlag: "--token-file",
		TLS:       config.TLS,
		Dial:      config.Dial,
		Log:       config.Log,
	})
	if err != nil {
		return nil, err
	}
	return &Client{config: config, proxy: proxy, receiver: receiver}, nil
}

// Close closes idle connections. Close each Viewing first.
func (c *Client) Close() { c.proxy.Close() }

// Video describes a video.
type Video struct {
	ID            string  `json:"id"`
	Bytes         int64   `json:"bytes"`
	Seconds       float64 `json:"seconds"`
	BitsPerSecond int64   `json:"bits_per_second"`
	MediaType     string  `json:"media_type"`
	// Unindexed is set for a fragmented MP4 with no index at its start. By default, FFmpeg scans the whole of such a
	// file before it starts to play.
	Unindexed bool `json:"unindexed,omitempty"`
	// Live is set for a live event that is in progress. Bytes and Seconds then cover what has been recorded so far.
	Live bool `json:"live,omitempty"`
	// RenditionOf is set in a List. It is the id of the video of which this is another rendition.
	RenditionOf string `json:"rendition_of,omitempty"`
}

func describe(m video.Manifest) Video {
	return Video{
		ID:            m.ID,
		Bytes:         int64(m.Known()),
		Seconds:       m.Seconds,
		BitsPerSecond: int64(m.Rate),
		MediaType:     m.MediaType,
		Unindexed:     m.Unindexed,
		Live:          m.Live,
	}
}

// List returns the proxy's videos, sorted by id.
func (c *Client) List(ctx context.Context) ([]Video, error) {
	manifests, err := c.proxy.Videos(ctx)
	if err != nil {
		return nil, classify(err)
	}
	videos, isListed := make([]Video, 0, len(manifests)), make(map[string]bool)
	for _, m := range manifests {
		if !m.Absent {
			videos = append(videos, describe(m))
			isListed[m.ID] = true
		}
	}
	for i, v := range videos {
		if full, label := video.SplitRendition(v.ID); label != "" && isListed[full] {
			videos[i].RenditionOf = full
		}
	}
	return videos, nil
}
