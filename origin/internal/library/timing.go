package library

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io/fs"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// Start returns the byte offset from which a player can start m at the play time at. If the index has no starts for m,
// the offset is proportional to the time.
func (l *Library) Start(_ context.Context, m video.Manifest, at time.Duration) (units.Bytes, error) {
	list, err := l.index.store.read(l.index.startsPath(m.Version))
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(list) < 8 {
		return m.InProportion(at), nil
	} else if err != nil {
		return 0, err
	}
	return units.Bytes(binary.BigEndian.Uint64(list[8*min(int(at/time.Second), len(list)/8-1):])), nil
}

// Curve returns the curve of m's bytes against play time.
func (l *Library) Curve(m video.Manifest) (video.Curve, error) {
	list, err := l.index.store.read(l.index.startsPath(m.Version))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return video.Curve{}, err
	}
	starts := make([]units.Bytes, len(list)/8)
	for i := range starts {
		starts[i] = units.Bytes(binary.BigEndian.Uint64(list[8*i:]))
	}
	return video.CurveOf(m, starts), nil
}

// Segments implements daemon.Videos.
func (l *Library) Segments(_ context.Context, m video.Manifest) (segments video.Segments, err error) {
	text, err := l.index.store.read(l.index.segmentsPath(m.Version))
	if err == nil {
		err = json.Unmarshal(text, &segments)
	}
	if err == nil {
		err = segments.Validate(m)
	}
	if err != nil {
		return segments, l.reindex(m)
	}
	return segments, nil
}
