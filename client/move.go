package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/receive"
	"patchcast/internal/schedule"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
)

// A viewing gets a new leg when its site moves to another rendition, and whenever the leg of a channel ends or fails.

var errMoved = errors.New("the site has moved to another rendition")

// A leg that is to be left goes on up to its next keyframe, but for at most this long. When the site moves down, the
// leg is what overloads the link.
const downGrace, upGrace = 2 * time.Second, schedule.MaxInHand

// outlasts reports whether the viewing goes on after a leg has ended with an error, which may be io.EOF.
func (v *Viewing) outlasts(err error) bool {
	return v.open.Err() == nil && (errors.Is(err, errMoved) || v.video.Channel && !isRefusal(err))
}

// isRefusal reports whether waiting would not help a channel's viewer.
func isRefusal(err error) bool {
	return wire.Final(err) && wire.StatusOf(err) != http.StatusGone && wire.StatusOf(err) != http.StatusNotFound
}

// watchChoice has each leg leave when the site moves to another rendition, until the viewing ends.
func (v *Viewing) watchChoice() {
	for wait.For(v.open, time.Second) {
		l := v.current()
		choice, err := v.client.proxy.Renditions(v.open, v.id)
		if wire.StatusOf(err) == http.StatusNotFound && !v.video.Channel {
			return // the proxy knows no renditions, or the video has gone
		} else if err != nil || !v.isMove(l, choice) || l.isLeaving.Swap(true) {
			continue
		}
		grace := downGrace
		if choice.Index(choice.Chosen) < choice.Index(l.video.Version) {
			grace = upGrace
		}
		time.AfterFunc(grace, func() { l.playback.Stop(errMoved) })
	}
}

// isMove reports whether the site's choice is another rendition of the very video that a leg has. The id may have gone
// to a later event, or to the recording.
func (v *Viewing) isMove(l *leg, choice wire.Renditions) bool {
	m := choice.Video()
	isSameVideo := choice.Index(l.video.Version) >= 0 || choice.List[0].Version == l.full
	if choice.List[0].Live && choice.Index(l.video.Version) < 0 && l.hasEnded() {
		return false // the renditions of an event do not become recordings at the very same time
	} else if isSameVideo {
		l.full = choice.List[0].Version
	}
	return isSameVideo && m.Version != l.video.Version && (m.Live || m.CleanTS)
}

func (c *Client) logMove(choice wire.Renditions) {
	if choice.Reason == "" {
		c.config.Log.Info("playing the full picture again")
		return
	}
	c.config.Log.Warn("playing a smaller picture, since "+choice.Reason, "video", choice.Video().ID)
}

// replace ends the leg old, of which the bytes before offset have been played, and returns the next. Another reader may
// have started that already.
func (v *Viewing) replace(old *leg, offset units.Bytes, cause error) (*leg, error) {
	v.replacing.Lock()
	defer v.replacing.Unlock()
	v.mu.Lock()
	current, err := v.leg, v.err
	v.mu.Unlock()
	if current != old || err != nil {
		return current, err
	}
	defer close(old.replaced)
	old.playback.Stop(errMoved) // whoever asks meanwhile must not think that the viewing is over
	_ = old.close()             // its file is a temporary one, which was only read
	next, err := v.openNext(old, offset, cause)

	v.mu.Lock()
	defer v.mu.Unlock()
	if v.err = err; err != nil {
		return nil, err
	}
	if v.speed != nil {
		next.playback.SetSpeed(*v.speed)
	}
	v.leg, v.earlier = next, v.earlier.plus(old.playback.Progress())
	return next, nil
}

// openNext keeps trying to start the leg after old: for ever in a channel, and otherwise as long as for any request.
func (v *Viewing) openNext(old *leg, offset units.Bytes, cause error) (*leg, error) {
	began, backoff := time.Now(), wait.Backoff{Min: 100 * time.Millisecond, Max: 2 * time.Second}
	if !errors.Is(cause, errMoved) && !errors.Is(cause, io.EOF) {
		v.client.config.Log.Warn("the channel goes on from what is happening now", "cause", cause)
		wait.For(v.open, backoff.Jittered()) // the cause may recur at once
	}
	for {
		config, err := v.planNext(old, offset, cause)
		if err == nil {
			var next *leg
			if next, err = v.client.openLeg(v.open, config, v.options); err == nil {
				return next, nil
			}
		}
		isOverdue := time.Since(began) > upstream.RetryTimeout
		isHopeless := isRefusal(err) || !v.video.Channel && (wire.Final(err) || isOverdue)
		if isHopeless || !wait.For(v.open, backoff.Jittered()) {
			return nil, err
		}
	}
}

// planNext returns the video and the start of the leg after old.
func (v *Viewing) planNext(old *leg, offset units.Bytes, cause error) (receive.PlaybackConfig, error) {
	ctx, c, config := v.open, v.client, receive.PlaybackConfig{Asked: time.Now()}
	choice, err := v.choice(ctx)
	if err != nil {
		return config, err
	}
	m := choice.Video()
	if m.IsAwaited() || m.Version == old.video.Version && errors.Is(cause, io.EOF) {
		return config, errors.New("the channel has nothing new")
	}
	if m.ID != old.video.ID {
		c.logMove(choice)
	}

	config.Video = m
	switch at := choice.Index(old.video.Version); {
	case errors.Is(cause, errMoved) && at >= 0:
		config.Start, err = c.sameMoment(ctx, choice.List[at], offset, m)
	case errors.Is(cause, errMoved) && !m.Live: // the event has ended, and its renditions are recordings now
		config.Start, err = c.sameMoment(ctx, old.video, offset, m)
	case errors.Is(cause, io.EOF) && m.FromOffset == 0: // the channel has begun a new event
	default:
		config.Live = true
	}
	if errors.Is(err, disk.ErrForgotten) {
		config.Start, config.Live, err = 0, true, nil
	}
	return config, err
}

// choice returns the video that the viewing is to go on with, among its renditions.
func (v *Viewing) choice(ctx context.Context) (wire.Renditions, error) {
	id := v.id
	if v.options.Rendition != FollowSite {
		id = v.video.ID
	}
	m, err := v.client.proxy.Manifest(ctx, id)
	if err == nil && m.HasRenditions && v.options.Rendition == FollowSite {
		return v.client.proxy.Renditions(ctx, id)
	}
	return wire.Renditions{List: []video.Manifest{m}, Chosen: m.Version}, err
}

// sameMoment returns the offset of the keyframe of one rendition that matches the keyframe at or before an offset of
// another.
func (c *Client) sameMoment(
	ctx context.Context, from video.Manifest, offset units.Bytes, to video.Manifest,
) (units.Bytes, error) {
	// An event's keyframe may be played a moment before it is listed, and one of another rendition a moment after.
	const listingDelay, step = time.Second, 100 * time.Millisecond
	const tables = 16 * 204 // how far before its keyframe a segment may begin
	deadline := time.Now().Add(listingDelay)
	list := func(m video.Manifest, isListed func(last video.Segment) bool) (segments video.Segments, err error) {
		for {
			more, err := c.proxy.Segments(ctx, m, segments.Count())
			if segments = segments.Extend(more); err != nil || len(segments.List) == 0 {
				return segments, cmp.Or(err, errors.New("the video has no segments"))
			}
			if !m.Live || isListed(segments.List[len(segments.List)-1]) || time.Now().After(deadline) {
				return segments.WithoutMids(), nil
			}
			wait.For(ctx, step)
		}
	}

	old, err := list(from, func(last video.Segment) bool { return last.Offset+tables >= offset })
	if err != nil {
		return 0, err
	} else if offset < from.FromOffset {
		return 0, disk.ErrForgotten
	}
	at := units.Seconds(old.List[old.Containing(offset+1)].Seconds) + from.TimeShift(to)
	at += video.InHand / 4 // the keyframes of two encoders are seldom exactly in step
	next, err := list(to, func(last video.Segment) bool { return units.Seconds(last.Seconds) >= at-video.InHand/2 })
	if err != nil {
		return 0, err
	}
	return next.List[next.At(at)].Offset, nil
}
