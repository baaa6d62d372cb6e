package audience

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
)

// saveInterval is how much of the timelines a crash may lose. It loses no sums, since the proxies send those again.
const saveInterval = time.Minute

var format = disk.Format{Kind: "audience", Version: 1}

type saved struct {
	disk.Format
	Videos map[string]*record `json:"videos"`
}

// Open reads a book from a file, if that exists. A damaged file is set aside, so that videos can be served.
func Open(path string, log *slog.Logger) (*Book, error) {
	b := New()
	file, err := disk.ReadJSON[saved](path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case disk.IsUnreadable(err):
		return nil, err
	case err != nil || file.Kind != format.Kind:
		log.Warn("the kept audiences are damaged, so reports begin anew", "error", err, "moved_to", path+".damaged")
		return b, os.Rename(path, path+".damaged")
	case file.Version != format.Version:
		return nil, fmt.Errorf("%s has format %d, and this origin knows %d", path, file.Version, format.Version)
	}
	for id, r := range file.Videos {
		if r != nil && r.Sites != nil {
			b.videos[id] = r
		}
	}
	return b, nil
}

// Run samples the audience and saves the book, until ctx ends.
func (b *Book) Run(ctx context.Context, path string, log *slog.Logger) {
	save := func() {
		if err := b.save(path); err != nil {
			log.Warn("cannot keep the audiences in the --state folder", "error", err)
		}
	}
	defer save()
	for last := time.Now(); wait.For(ctx, wire.ReportInterval); {
		if b.Sample(); time.Since(last) >= saveInterval {
			save()
			last = time.Now()
		}
	}
}

func (b *Book) save(path string) error {
	b.mu.Lock()
	if !b.isUnsaved {
		b.mu.Unlock()
		return nil
	}
	file := saved{format, make(map[string]*record, len(b.videos))}
	for id, r := range b.videos {
		own := *r
		own.Sites, own.Timeline = maps.Clone(r.Sites), timeline(r.Timeline.clone())
		file.Videos[id] = &own
	}
	b.isUnsaved = false
	b.mu.Unlock()

	err := disk.WriteJSON(path, file)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.isUnsaved = b.isUnsaved || err != nil
	return err
}
