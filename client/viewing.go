package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"patchcast/internal/receive"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Options configure a Viewing. The zero Options are valid.
type Options struct {
	NoMulticast bool
	// Start is the play time at which to begin. If the origin parses the file's format itself, playback begins at the
	// preceding keyframe. For other formats the position is approximate.
	Start time.Duration
	// FromStart makes a live event play from its beginning when Start is zero. Default: it plays from near the live
	// edge.
	FromStart bool
	// Wait makes Play wait for an unknown id to appear, instead of failing. A live event's id is unknown until the
	// event begins.
	Wait bool
	// MaxBitsPerSecond limits the total receive rate, multicast and unicast. With a limit, playback starts only when
	// the whole head has arrived.
	MaxBitsPerSecond int64
	// File is an empty file to receive the video into, which the caller closes after the Viewing. It holds the video
	// once Wait has returned nil. Default: a temporary file.
	File *os.File
	// Rendition says what to do if the video has renditions. With a File, FollowSite means KeepFirst.
	Rendition RenditionPolicy
}

// RenditionPolicy says which of a video's renditions a Viewing plays. A proxy chooses one for its whole site: the full
// picture, or else the best that fits the site's link.
type RenditionPolicy int

const (
	// FollowSite plays the site's rendition. An MPEG-TS that is read in order moves to another, at a keyframe, when the
	// site does. A player that seeks by byte ranges keeps the one that it began with.
	FollowSite RenditionPolicy = iota
	// KeepFirst plays the site's rendition, and keeps it to the end.
	KeepFirst
	// Exact plays the very video that the id names.
	Exact
)

// Viewing is one video being received for one viewer. The video arrives at its own pace, and not as fast as it is
// read. If its reader stops for more than a few seconds, so does the video, unless Wait has been called.
type Viewing struct {
	client  *Client
	id      string
	options Options
	video   video.Manifest // of the first leg
	open    context.Context
	stop    context.CancelFunc
	reader  io.Reader

	attended   chan struct{} // closed when the proxy has been told the last
	isConsumed atomic.Bool   // the video has been taken to its end
	followSite func()        // starts to follow the site's choice of rendition; it has an effect only once
	replacing  sync.Mutex    // is held while a leg is replaced, and by Close

	mu      sync.Mutex // guards the fields below
	leg     *leg
	earlier Report // of the legs before
	speed   *float64
	err     error // why the leg could not be replaced
}

// Play starts to receive a video. Receiving continues in the background until the video is complete, ctx ends or the
// Viewing is closed.
func (c *Client) Play(ctx context.Context, id string, options Options) (*Viewing, error) {
	asked := time.Now()
	m, err := c.awaitManifest(ctx, id, options.Wait, &asked)
	if err != nil {
		return nil, classify(err)
	}
	if options.File != nil {
		options.Rendition = max(options.Rendition, KeepFirst)
	}
	from := options.Start
	if m.HasRenditions && options.Rendition != Exact {
		choice, err := c.proxy.Renditions(ctx, id)
		if err != nil {
			return nil, classify(err)
		}
		if m = choice.Video(); choice.Index(m.Version) > 0 {
			c.logMove(choice)
		}
		if m.HasRenditions = true; from > 0 {
			from = max(0, from+choice.List[0].TimeShift(m))
		}
	}
	start, err := c.offsetOf(ctx, m, from)
	if err != nil {
		return nil, classify(err)
	}
	live := m.Live && options.Start == 0 && !options.FromStart
	v, err := c.play(ctx, id, receive.PlaybackConfig{Video: m, Start: start, Live: live, Asked: asked}, options)
	return v, classify(err)
}

// awaitManifest fetches the manifest of id. It polls while the event has not begun or, if isDue is set, while the id is
// unknown. It resets the start time, *asked, at each poll, so that the waiting does not count as start-up time.
func (c *Client) awaitManifest(ctx context.Context, id string, isDue bool, asked *time.Time) (video.Manifest, error) {
	const pollInterval = 300 * time.Millisecond
	for waiting := false; ; waiting = true {
		m, err := c.proxy.Manifest(ctx, id)
		isUnknown := wire.StatusOf(err) == http.StatusNotFound
		isTransient := waiting && err != nil && !wire.Final(err)
		if !m.IsAwaited() && !isTransient && (!isUnknown || !isDue && !waiting) {
			return m, err
		}
		if !waiting {
			c.config.Log.Info("the event has not begun: waiting for it", "id", id)
		}
		if !wait.For(ctx, pollInterval) {
			return m, context.Cause(ctx)
		}
		*asked = time.Now()
	}
}

// play starts a viewing. The caller sets the video, the start position and the request time in config.
func (c *Client) play(
	ctx context.Context, id string, config receive.PlaybackConfig, options Options,
) (*Viewing, error) {
	v := &Viewing{client: c, id: id, options: options, video: config.Video, attended: make(chan struct{})}
	v.open, v.stop = context.WithCancel(ctx)
	v.followSite = sync.OnceFunc(func() { go v.watchChoice() })
	var err error
	if v.leg, err = c.openLeg(v.open, config, options); err != nil {
		v.stop()
		return nil, err
	}
	v.reader = v.newReader(context.Background())
	go v.attend()
	return v, nil
}

// current returns the leg that is playing.
func (v *Viewing) current() *leg {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.leg
}

func (c *Client) offsetOf(ctx context.Context, m video.Manifest, start time.Duration) (units.Bytes, error) {
	switch {
	case start < 0 || start.Seconds() >= m.Seconds:
		length := units.Seconds(m.Seconds).Round(time.Second)
		return 0, fmt.Errorf("cannot start at %v: %q is %v long", start, m.ID, length)
	case start < time.Second:
		return m.FromOffset, nil
	default:
		return c.proxy.Start(ctx, m, start)
	}
}

// Video describes what is playing.
func (v *Viewing) Video() Video { return describe(v.video) }

// Read reads the video sequentially from the viewing's start, and blocks until data has arrived. Do not call it
// concurrently, or on a Viewing in which a player seeks.
func (v *Viewing) Read(p []byte) (int, error) {
	n, err := v.reader.Read(p)
	if errors.Is(err, io.EOF) {
		v.isConsumed.Store(true)
	}
	return n, classify(err)
}

// ServeHTTP serves the file to a player at any path, with support for byte ranges. A request that merely reads ahead
// waits for the stream, whereas a seek moves the viewing to the new position.
func (v *Viewing) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if v.video.Live {
		v.FromStart().ServeHTTP(w, r)
		return
	}
	v.current().playback.Whole().ServeHTTP(w, r)
}

// FromStart returns a handler like ServeHTTP that omits the video before Options.Start.
func (v *Viewing) FromStart() http.Handler {
	if v.video.Live {
		return http.HandlerFunc(v.serveLive)
	}
	return v.current().playback.FromStart()
}

// serveLive serves a live event as a response of unknown length, in which the player cannot seek.
func (v *Viewing) serveLive(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		http.Error(w, "only GET and HEAD are allowed", http.StatusMethodNotAllowed)
		return
	}
	w.Header().Set("Content-Type", v.video.MediaType)
	w.Header().Set("Accept-Ranges", "none")
	if r.Method == http.MethodHead {
		return
	}
	if _, err := io.Copy(byterange.Flushing(w, w), v.newReader(r.Context())); err != nil {
		panic(http.ErrAbortHandler) // aborts the response, so that the player does not take it for complete
	}
}

// Cuttable reports whether the format remains playable when the video before Options.Start is omitted, as FromStart and
// Read do.
func (v *Viewing) Cuttable() bool { return v.video.MediaType == video.MPEGTS || v.video.Init > 0 }

// Seekable reports whether a player can seek to a time without reading the whole file up to that point.
func (v *Viewing) Seekable() bool {
	m := v.video
	return !m.Live && (m.Init == 0 || m.Unindexed && m.Tail > 0)
}

// SetSpeed sets the playback speed: 1 is normal speed, and 0 is paused. Until it is called, the speed is estimated from
// the player's reads, provided that the player does not read far ahead.
func (v *Viewing) SetSpeed(speed float64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.speed = &speed
	v.leg.playback.SetSpeed(speed)
}

// SetPosition gives the play time of a player that has seeked. What the player is about to play is then fetched at
// once, even after a skip that is too short to show in its reads. Call it again as the player goes on.
func (v *Viewing) SetPosition(at time.Duration) { v.current().playback.SetPosition(at) }

// Subtitles is a subtitle file that is stored next to the video at the origin.
type Subtitles struct {
	// Name is a URL path segment for the file, from which a player can tell its language and format.
	Name string
	Text string // in UTF-8
}

// Subtitles fetches the video's subtitle files.
func (v *Viewing) Subtitles(ctx context.Context) (files []Subtitles, err error) {
	m := v.video
	if m.ID != v.id && m.Subtitles == "" { // a rendition has those of the full picture
		if m, err = v.client.proxy.Manifest(ctx, v.id); err != nil {
			return nil, classify(err)
		}
	}
	tracks, err := v.client.proxy.Subtitles(ctx, m)
	for _, t := range tracks {
		files = append(files, Subtitles{Name: t.FileName(m.ID), Text: t.Text})
	}
	return files, classify(err)
}

// Indexed is a query string to append to the URL for a player that has been configured not to scan an unindexed file.
const Indexed = receive.Indexed

// Wait blocks until the video, from the viewing's start to its end, has been received and verified. If that cannot
// happen, it returns the reason.
func (v *Viewing) Wait() error {
	if v.video.Live && v.options.File != nil {
		_, err := io.Copy(io.NewOffsetWriter(v.options.File, 0), v.newReader(context.Background()))
		return classify(err)
	}
	for {
		l := v.current()
		if err := l.playback.Wait(); !errors.Is(err, errMoved) {
			if err == nil && v.options.File != nil {
				v.isConsumed.Store(true)
			}
			return classify(err)
		}
		select {
		case <-l.replaced:
		case <-v.open.Done():
			return context.Cause(v.open)
		}
	}
}

// Notice returns a sentence that says why the video has to wait, or "" if it does not. A viewing that waits goes on by
// itself. The sentence is also logged.
func (v *Viewing) Notice() string { return v.current().source.Notice() }

// Err returns why the viewing has failed, or nil if it has not.
func (v *Viewing) Err() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.leg.playback.Err(); !v.outlasts(err) {
		return classify(cmp.Or(v.err, err))
	}
	return classify(v.err)
}

// Close stops receiving, releases the lease at the proxy, and removes the temporary file.
func (v *Viewing) Close() error {
	v.current().playback.Stop(receive.ErrClosed)
	v.stop()
	defer func() { <-v.attended }()
	v.replacing.Lock()
	defer v.replacing.Unlock()
	return v.current().close()
}
