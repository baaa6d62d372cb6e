package receive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/schedule"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// buffer is the file that a video is received into, and the record of which bytes have passed their hash check. It is
// on disk because a viewer who joined late, or who has paused, may have most of a video buffered.
type buffer struct {
	file        bufferFile
	rolling     *disk.Rolling // the same file, if the video is a channel
	close       func() error
	requestedAt time.Time
	// steadyUntil is the offset at which a live event was joined, or the size of a stored video. The playout model
	// stops there, because the live part of an event has no constant rate.
	steadyUntil units.Bytes

	// mu guards the fields below.
	mu      sync.Mutex
	changed chan struct{} // closed and replaced at each change
	checked span.Set[units.Bytes]
	end     units.Bytes
	// A channel's buffer has forgotten the bytes before kept. lastRead is where its player has last read.
	kept, lastRead units.Bytes
	gate           units.Bytes   // reads block until every byte before this offset is checked
	grace          time.Duration // if not zero, the gate also opens this long after the first block is checked
	graceTimer     *time.Timer
	playout        schedule.Playout
	startup        time.Duration
	grewAt         time.Time // when a block was last checked
	err            error     // why no more blocks will be checked
	revoked        error     // why none may be read
}

type bufferFile interface {
	io.ReaderAt
	io.WriterAt
}

// newBuffer returns a buffer for the video, or an error if the disk cannot hold the part that starts at from. If file
// is nil, it creates a temporary file.
func newBuffer(m video.Manifest, from units.Bytes, file *os.File, requestedAt time.Time) (*buffer, error) {
	b := &buffer{
		close:       func() error { return nil },
		requestedAt: requestedAt,
		steadyUntil: m.Size,
		end:         m.Size,
		changed:     make(chan struct{}),
		playout:     schedule.Playout{Video: m, From: from},
	}
	advice := "choose another disk"
	if file == nil {
		temporary, err := createAutoDeleted(bufferDir())
		if err != nil {
			return nil, fmt.Errorf("cannot make a buffer file (%w): set TMPDIR to a folder that can be written", err)
		}
		file = temporary
		b.close = sync.OnceValue(temporary.Close)
		advice = "set TMPDIR to a folder on another disk"
	}
	if b.file = file; m.Channel {
		create := func(int64) (*os.File, error) { return createAutoDeleted(bufferDir()) }
		b.rolling = disk.NewRolling([]disk.Part{{File: file, From: int64(from)}}, int64(from), create)
		b.file, b.close, b.kept, b.lastRead = b.rolling, sync.OnceValue(b.rolling.Close), from, from
	} else if err := sizeFile(file, m.Known(), m.Known()-from, advice); err != nil {
		return nil, errors.Join(err, b.close())
	}
	return b, nil
}

// sizeFile extends a sparse file to size. It fails if the disk has fewer than needed bytes free, and appends advice to
// its errors.
func sizeFile(file *os.File, size, needed units.Bytes, advice string) error {
	if free, known := freeSpace(file); known && free < needed {
		return fmt.Errorf("the video needs %v of disk, and only %v is free: make room, or %s", needed, free, advice)
	}
	if err := file.Truncate(int64(size)); err != nil {
		return fmt.Errorf("the video needs a file of %v (%w): %s", size, errors.Unwrap(err), advice)
	}
	return nil
}

// bufferDir returns the folder for temporary buffer files. On Linux it prefers /var/tmp, because /tmp is often in
// memory.
func bufferDir() string {
	if runtime.GOOS == "linux" && os.Getenv("TMPDIR") == "" {
		if probe, err := createAutoDeleted("/var/tmp"); err == nil {
			probe.Close()
			return "/var/tmp"
		}
	}
	return os.TempDir()
}

// maxGatedStartup limits the gate's grace period, which ends at most this long after the viewer requested the video.
const maxGatedStartup = 800 * time.Millisecond

// publish records that bytes have passed their hash check. Readers see them as soon as the gate is open.
func (b *buffer) publish(bytes span.Span[units.Bytes]) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.checked.Add(bytes)
	b.grewAt = time.Now()
	reach := b.checked.Reach(b.playout.From)
	if reach >= b.gate {
		b.open()
	} else if reach > b.playout.From && b.grace > 0 && b.graceTimer == nil {
		b.graceTimer = time.AfterFunc(min(b.grace, time.Until(b.requestedAt.Add(maxGatedStartup))), func() {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.open()
		})
	}
}

// open opens the gate, so that every checked byte can be read, and wakes the readers. The caller must hold mu.
func (b *buffer) open() {
	reach := b.checked.Reach(b.playout.From)
	b.gate = 0
	if b.startup == 0 && reach > b.playout.From {
		b.startup = max(1, time.Since(b.requestedAt))
	}
	b.playout.Advance(time.Now(), min(reach, b.steadyUntil))
	b.signal()
}

func (b *buffer) signal() {
	close(b.changed)
	b.changed = make(chan struct{})
}

// playFrom restarts the playout model at offset after a seek, and opens the gate.
func (b *buffer) playFrom(offset units.Bytes) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.playout = schedule.Playout{Video: b.playout.Video, Curve: b.playout.Curve, From: offset, Stalls: b.playout.Stalls}
	b.playout.Advance(time.Now(), min(b.checked.Reach(offset), b.steadyUntil))
	b.gate = 0
	b.signal()
}

func (b *buffer) setCurve(curve video.Curve) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.playout.Curve = &curve
}

// stall counts a stall in the live part of an event, which the playout model does not cover.
func (b *buffer) stall() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.playout.Stalls++
}

// endAt sets the final length of a live event that has ended.
func (b *buffer) endAt(end units.Bytes) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.end = end
	b.signal()
}

// gain advances the playout model by d, for a player that is not playing at normal speed. d is negative in a pause.
func (b *buffer) gain(d time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.playout.Gain(d)
}

// gateUntil blocks reads until every byte before offset is checked. If grace is not zero, reads are blocked for at most
// that long after the first block is checked.
func (b *buffer) gateUntil(offset units.Bytes, grace time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.gate = offset
	b.grace = grace
}

// fail records that no more blocks will be published, with err as the cause, and wakes the readers.
func (b *buffer) fail(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.err = err
	b.signal()
}

func (b *buffer) revoke(cause error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.revoked = cause
	b.signal()
}

// ready returns how many contiguous bytes can be read at from, and a channel that is closed at the next change. The
// error is io.EOF if those bytes reach the end of the video, or else the cause that was passed to fail, if any.
func (b *buffer) ready(from units.Bytes) (units.Bytes, <-chan struct{}, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.revoked != nil:
		return 0, b.changed, b.revoked
	case from < b.kept:
		return 0, b.changed, disk.ErrForgotten
	case b.gate > 0:
		return 0, b.changed, b.err
	}
	reach := min(b.checked.Reach(from), b.end)
	if reach == b.end {
		return max(0, reach-from), b.changed, io.EOF
	}
	return reach - from, b.changed, b.err
}

// await blocks until part is checked, or is checked up to the end of the video. It returns an error if the buffer fails
// first.
func (b *buffer) await(ctx context.Context, part span.Span[units.Bytes]) error {
	for {
		n, changed, err := b.ready(part.From)
		if n >= part.Len() || errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// tryRead reads checked bytes at from into p without blocking.
func (b *buffer) tryRead(p []byte, from units.Bytes) (int, error) {
	ready, _, err := b.ready(from)
	if ready == 0 {
		return 0, err
	}
	b.mu.Lock()
	b.lastRead = from
	b.mu.Unlock()
	return b.file.ReadAt(p[:min(ready, units.Bytes(len(p)))], int64(from))
}

// failure returns the cause that was passed to fail, if the video is incomplete.
func (b *buffer) failure() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.checked.Reach(0) >= b.end {
		return b.revoked
	}
	return b.err
}

// forget drops the part of a channel that the origin has forgotten, which ends at the given offset. It also drops what
// has been played, so that a screen on a channel that keeps a day needs no disk for that.
func (b *buffer) forget(before units.Bytes) error {
	b.mu.Lock()
	m := b.playout.Video
	b.kept = max(b.kept, before, m.RoundDown(b.lastRead-m.Rate.In(schedule.MaxInHand)))
	kept := b.kept
	b.mu.Unlock()
	_, err := b.rolling.Forget(int64(kept))
	return err
}

// isForgotten reports whether a channel's buffer no longer has the byte at an offset.
func (b *buffer) isForgotten(at units.Bytes) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return at < b.kept
}

// progress returns the playback's Progress without its Counts, which the receiver keeps.
func (b *buffer) progress() Progress {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := Progress{Startup: b.startup, Stalls: b.playout.Stalls, Playhead: b.playout.At(time.Now())}
	if b.gate == 0 {
		p.InHand = b.checked.Reach(p.Playhead) - p.Playhead
	}
	return p
}

// liveDoing estimates what the player of an event is doing.
func (b *buffer) liveDoing() wire.Doing {
	b.mu.Lock()
	defer b.mu.Unlock()
	m, from := b.playout.Video, b.playout.From
	reach := b.checked.Reach(from)
	hasRunOut := b.playout.Played(time.Now()) >= m.Rate.Time(reach-from)
	if reach >= b.steadyUntil {
		// A player of the newest frames has about two heads in hand.
		hasRunOut = hasRunOut && time.Since(b.grewAt) > 2*video.InHand
	}
	switch {
	case b.startup == 0 || reach == from || hasRunOut && (reach >= b.end || b.err != nil):
		return wire.Idle
	case hasRunOut:
		return wire.Stalling
	}
	return wire.Playing
}
