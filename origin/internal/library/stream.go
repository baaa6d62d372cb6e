package library

import (
	"context"
	"io"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/multicast"
)

// Stream is a video's data for the pacer. Neither opening nor reading it waits for a disk.
type Stream interface {
	io.ReaderAt
	io.Closer
}

// OpenForStream returns a video's data for the pacer. The caller closes it. It checks no hashes, since every receiver
// of a stream does.
func (l *Library) OpenForStream(m video.Manifest) Stream {
	hasFailed := false // a ReadAhead opens again only after a failure, and never twice at once
	return streamFile{disk.NewReadAhead(func(offset int64) (io.ReaderAt, func(), error) {
		r := &checkedReader{library: l, video: m}
		if !hasFailed {
			r.file, hasFailed = l.openUnchanged(m), true
		}
		if r.file != nil {
			return r.file, r.close, nil
		}
		// The file has been moved, cut short or changed. Any file will do whose block at the offset matches its hash.
		if _, err := r.block(context.Background(), m.BlockAt(units.Bytes(offset))); err != nil {
			r.close()
			return nil, nil, err
		}
		return r.file, r.close, nil
	})}
}

// streamFile keeps a stream alive while its file is missing, since the file may come back or be found elsewhere.
type streamFile struct{ *disk.ReadAhead }

func (f streamFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.ReadAhead.ReadAt(p, off)
	if err != nil {
		err = multicast.ErrNotReady
	}
	return n, err
}
