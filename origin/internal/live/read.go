package live

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"sort"

	"patchcast/internal/disk"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/multicast"
)

// segmentsBefore returns the segments that start before the offset end, and always at least one. The caller must hold
// mu.
func (e *Event) segmentsBefore(end units.Bytes) video.Segments {
	segments, _ := e.follower.Segments()
	begun := sort.Search(len(segments.List), func(i int) bool { return segments.List[i].Offset >= end })
	segments.List = segments.List[:max(1, begun)]
	return segments
}

// readable returns the number of bytes recorded, and the number that can be read. They differ once the event has ended,
// when its last block is padded with zeros.
func (e *Event) readable() (size, padded int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ended {
		return int64(e.size), int64((e.size + video.LiveBlockSize - 1) / video.LiveBlockSize * video.LiveBlockSize)
	}
	return int64(e.size), int64(e.size)
}

// readFrom reads the event's bytes at off from file, including any zero padding. It returns multicast.ErrNotReady if p
// extends past what has been published.
func (e *Event) readFrom(file io.ReaderAt, p []byte, off int64) (n int, err error) {
	size, padded := e.readable()
	within := func(end int64) int { return int(max(0, min(int64(len(p)), end-off))) }
	if within(size) > 0 {
		n, err = file.ReadAt(p[:within(size)], off)
	}
	if err != nil {
		return n, err
	}
	clear(p[n:within(padded)])
	if n = within(padded); n < len(p) {
		return n, multicast.ErrNotReady
	}
	return n, nil
}

var (
	errNotYet    = wire.Errorf(http.StatusRequestedRangeNotSatisfiable, "the event has not come that far")
	errForgotten = wire.Errorf(http.StatusGone, "%v", disk.ErrForgotten)
)

func (e *Event) keptFrom() units.Bytes {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.kept
}

func (e *Event) fetch(w io.Writer, ranges ...byterange.Range) error {
	const piece = 24 * video.LiveBlockSize
	_, padded := e.readable()
	if slices.ContainsFunc(ranges, func(r byterange.Range) bool { return int64(r.To) > padded }) {
		return errNotYet
	}
	if slices.ContainsFunc(ranges, func(r byterange.Range) bool { return r.From < e.keptFrom() }) {
		return errForgotten
	}
	file, done, err := e.file.acquire()
	if err != nil {
		return err
	}
	defer done()
	buffer := make([]byte, min(piece, byterange.Total(ranges)))
	for _, rest := range ranges {
		for !rest.Empty() {
			n, err := e.readFrom(file, buffer[:min(piece, rest.Len())], int64(rest.From))
			if err == nil {
				_, err = w.Write(buffer[:n])
			}
			if err != nil {
				return err
			}
			rest.From += units.Bytes(n)
		}
	}
	return nil
}

// hash returns the hashes of some blocks. Those that a channel has forgotten get zeros, which nothing matches.
func (e *Event) hash(blocks span.Span[video.Block]) ([]byte, error) {
	const size = video.LiveBlockSize
	from := max(blocks.From, min(video.Block((e.keptFrom()+size-1)/size), blocks.To))
	var data bytes.Buffer
	if from < blocks.To {
		if err := e.fetch(&data, span.Of(units.Bytes(from)*size, units.Bytes(blocks.To)*size)); err != nil {
			return nil, err
		}
	}
	hashes, err := video.Hash(&data, units.Bytes(data.Len()), size)
	return append(make([]byte, (from-blocks.From)*video.HashSize), hashes...), err
}
