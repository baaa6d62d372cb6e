package cache

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/subtitle"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

func hashesKey(m video.Manifest, p video.Page) metadataKey {
	return metadataKey{kind: "hashes", tag: string(m.Version), page: p}
}

// Hashes returns a page of a video's hashes.
func (r Reader) Hashes(ctx context.Context, m video.Manifest, p video.Page) (video.Hashes, error) {
	c := r.cache
	if page, ok := c.prefixes.Hashes(m, p); ok {
		return page, nil
	}
	if m.Live {
		if page, isRecent, err := c.livePage(ctx, m, p); isRecent || err != nil {
			return page, err
		}
	}
	if r.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, r.Timeout, errTimeout)
		defer cancel()
	}
	page, err := c.metadata.get(ctx, hashesKey(m, p), func(ctx context.Context) ([]byte, error) {
		page, err := c.origin.Hashes(ctx, m, p)
		return page, viewersError(err)
	})
	if errors.Is(err, errTimeout) {
		return nil, c.link.WhySlow(m)
	}
	return page, err
}

var errTimeout = errors.New("the reader's timeout has passed")

// Start returns the byte offset from which to play m, in order to begin at play time at. Only the origin knows where
// the keyframes are. While the origin is down, an offset within the prefix is estimated from the video's mean rate.
func (c *Cache) Start(ctx context.Context, m video.Manifest, at time.Duration) (units.Bytes, error) {
	guess := m.InProportion(at)
	canGuess := guess < c.Held(m.Version)
	if c.originUp() || !canGuess {
		offset, err := c.origin.Start(ctx, m, at)
		originDown := err != nil && !wire.Final(err) && ctx.Err() == nil
		if !originDown || !canGuess {
			return offset, viewersError(err)
		}
	}
	c.log.Warn("without the origin, a start is placed in proportion and not at a key frame", "video", m.ID)
	return guess, nil
}

// Segments returns the segments of an MPEG-TS video.
func (c *Cache) Segments(ctx context.Context, m video.Manifest) (video.Segments, error) {
	if m.Live {
		return c.liveSegments(ctx, m)
	}
	key := metadataKey{kind: "segments", tag: string(m.Version)}
	return getJSON(ctx, c.metadata, key, func(ctx context.Context) (video.Segments, error) {
		return c.origin.Segments(ctx, m, 0)
	})
}

// Curve returns the curve of a stored video's bytes against play time.
func (c *Cache) Curve(ctx context.Context, m video.Manifest) (video.Curve, error) {
	key := metadataKey{kind: "curve", tag: string(m.Version)}
	return getJSON(ctx, c.metadata, key, func(ctx context.Context) (video.Curve, error) {
		return c.origin.Curve(ctx, m)
	})
}

// Subtitles returns a video's subtitle tracks.
func (c *Cache) Subtitles(ctx context.Context, m video.Manifest) ([]subtitle.Track, error) {
	if m.Subtitles == "" {
		return nil, nil
	}
	key := metadataKey{kind: "subtitles", tag: m.Subtitles}
	return getJSON(ctx, c.metadata, key, func(ctx context.Context) ([]subtitle.Track, error) {
		return c.origin.Subtitles(ctx, m)
	})
}

// getJSON is metadata.get for a structured value. It caches the value as JSON, so that its size in bytes is known.
func getJSON[T any](
	ctx context.Context, cache *metadata, key metadataKey, ask func(context.Context) (T, error),
) (value T, err error) {
	text, err := cache.get(ctx, key, func(ctx context.Context) ([]byte, error) {
		answer, err := ask(ctx)
		if err != nil {
			return nil, viewersError(err)
		}
		return json.Marshal(answer)
	})
	if err == nil {
		err = json.Unmarshal(text, &value)
	}
	return value, err
}
