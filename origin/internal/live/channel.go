package live

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/origin/internal/media"
)

// A channel is an event that waits for its encoder for ever, and forgets all but its last stretch. Its offsets and play
// times go on growing. Just before they reach their limits it ends, and its publishers begin a new event.
//
//	.live/channels/format.json
//	.live/channels/<version>.json        the metadata
//	.live/channels/<version>/<offset>.ts the bytes from that offset up to the next file

const channelsFolder = unfinishedFolder + "/channels"

var channelsFormat = disk.Format{Kind: "channels", Version: 1}

// A channel keeps from MinKeep to MaxKeep.
const (
	MinKeep = time.Second
	MaxKeep = 24 * time.Hour
	// forgetGrace is how much longer the bytes are kept than they are offered. A viewer who has rewound all the way
	// needs that time to fetch them.
	forgetGrace = 8 * time.Second
)

// ParseChannel parses ID=DUR.
func ParseChannel(text string) (id string, keeps time.Duration, err error) {
	at := strings.LastIndex(text, "=")
	keeps, err = time.ParseDuration(strings.ToLower(strings.TrimSpace(text[at+1:])))
	if at < 0 || err != nil || keeps < MinKeep || keeps > MaxKeep {
		return "", 0, fmt.Errorf("%q is not an id and a time from 1s to 24h: write it like lobby=30m", text)
	}
	id = strings.TrimSpace(text[:at])
	return id, keeps, CheckID(id)
}

// channel is what only a channel has. Only the goroutine that calls forget may use passed and isUnsaved.
type channel struct {
	keeps  time.Duration
	files  *disk.Rolling
	passed []media.Place // the places at which the offer has begun, from the oldest whose bytes are kept
	// isUnsaved says that the metadata on the disk names a place whose bytes have gone.
	isUnsaved bool
}

// loadChannels returns the metadata of the channels to restore, and discards that of any other.
func (s *store) loadChannels(wanted map[string]time.Duration) (channels []metadata) {
	all := s.loadMetadata(channelsFolder)
	// If an id has two, the one that has come further was about to end.
	slices.SortFunc(all, func(a, b metadata) int { return cmp.Compare(a.From.Offset, b.From.Offset) })
	for _, meta := range all {
		if starts, _ := s.partsIn(meta.path("")); len(starts) > 0 && starts[0] > int64(meta.From.Offset) {
			// Going on from there would put other bytes at offsets that proxies know.
			s.log.Warn("a channel could not save how far it had come, so it begins anew", "event", meta.ID)
			s.discard(meta)
			continue
		}
		isSecond := slices.ContainsFunc(channels, func(other metadata) bool { return other.ID == meta.ID })
		if wanted[meta.ID] > 0 && !isSecond {
			channels = append(channels, meta)
			continue
		}
		s.log.Info("a channel is no longer in use, so what it kept is dropped", "event", meta.ID)
		s.discard(meta)
	}
	return channels
}

func (e *Event) partPath(from int64) string {
	return filepath.Join(e.meta.path(""), fmt.Sprint(from, ".ts"))
}

// openChannel opens a channel's files, as far as they follow each other. A power cut may have left a hole.
func (e *Event) openChannel(s *store, keeps time.Duration) error {
	create := func(from int64) (*os.File, error) {
		return s.root.OpenFile(e.partPath(from), os.O_RDWR|os.O_CREATE, 0o644)
	}
	starts, err := s.partsIn(e.meta.path(""))
	if err != nil {
		return err
	}
	var parts []disk.Part
	end := int64(e.kept)
	for _, from := range starts {
		info, err := s.root.Stat(e.partPath(from))
		if err != nil || from > end || from+info.Size() < end {
			_ = s.root.Remove(e.partPath(from)) // the next start tries again
			continue
		}
		parts, end = append(parts, disk.Part{From: from}), from+info.Size()
	}
	if end -= (end - int64(e.kept)) % tsPacket; len(parts) == 0 {
		parts = []disk.Part{{From: end}}
	}
	for i := range parts {
		var failed error
		parts[i].File, failed = create(parts[i].From)
		err = errors.Join(err, failed)
	}
	e.channel = &channel{keeps: keeps, files: disk.NewRolling(parts, end, create), passed: []media.Place{*e.meta.From}}
	e.out, e.file.file, e.size = e.channel.files, e.channel.files, units.Bytes(end)
	e.kept = max(units.Bytes(parts[0].From), blockStart(e.kept))
	return err
}

func blockStart(at units.Bytes) units.Bytes { return at - at%video.LiveBlockSize }

// partsIn returns the offsets of the files in a channel's folder, in order. It creates the folder if need be.
func (s *store) partsIn(folder string) (starts []int64, err error) {
	if err := s.root.MkdirAll(folder, 0o755); err != nil {
		return nil, err
	}
	entries, err := fs.ReadDir(s.root.FS(), filepath.ToSlash(folder))
	for _, entry := range entries {
		if from, err := strconv.ParseInt(strings.TrimSuffix(entry.Name(), ".ts"), 10, 64); err == nil && from >= 0 {
			starts = append(starts, from)
		}
	}
	slices.Sort(starts)
	return starts, err
}

// forget drops what a channel need no longer keep, if it had gone on for the time extra.
func (s *Recorder) forget(e *Event, extra time.Duration) {
	c := e.channel
	e.mu.Lock()
	aired := e.segmentsBefore(e.aired).List
	offeredFrom := min(e.follower.Length()+extra-c.keeps, units.Seconds(aired[len(aired)-1].Seconds))
	if e.follower.Forget(offeredFrom); e.follower.From() != c.passed[len(c.passed)-1] {
		c.passed = append(c.passed, e.follower.From())
	}
	for len(c.passed) > 1 && units.Seconds(c.passed[1].Seconds) <= offeredFrom-forgetGrace {
		c.passed = c.passed[1:]
	}
	e.kept = max(e.kept, blockStart(c.passed[0].Offset))
	kept := e.kept
	e.mu.Unlock()

	e.writeMu.Lock() // a new file is named by the offset at which it begins
	forgotten, err := c.files.Forget(int64(kept))
	e.writeMu.Unlock()
	if len(forgotten) > 0 || c.isUnsaved {
		meta := e.meta
		meta.From = &c.passed[0]
		failed := s.store.saveMetadata(meta)
		c.isUnsaved, err = failed != nil, errors.Join(err, failed)
	}
	// The files go even if the metadata could not be saved, since the disk may be full.
	for _, part := range forgotten {
		err = errors.Join(err, s.store.root.Remove(e.partPath(part.From)))
	}
	if err != nil {
		e.setProblem(err)
	}
}

// fade goes on forgetting a channel that has reached its limits, until those who were behind have finished it.
func (s *Recorder) fade(e *Event) {
	for ended := time.Now(); time.Since(ended) < e.channel.keeps+forgetGrace; s.forget(e, time.Since(ended)) {
		if !wait.For(s.running, time.Second) {
			return
		}
	}
	s.store.discard(e.meta)
}
