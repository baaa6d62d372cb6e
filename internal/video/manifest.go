// Package video describes a stored video: its manifest, its division into packets and blocks, and their hashes.
package video

import (
	"errors"
	"fmt"
	"time"

	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
)

// Packet is the index of a packet in a file, or a number of packets.
type Packet int64

// Block is the index of a block in a file, or a number of blocks. A block is the unit of hashing and caching.
type Block int64

const (
	// PacketSize is the number of bytes of the file that one packet carries: seven 188-byte MPEG-TS packets.
	PacketSize units.Bytes = 1316
	// InHand is how long before its play time a byte is scheduled to arrive. This margin is the time available for
	// repairs.
	InHand = time.Second

	blockTime       = 250 * time.Millisecond
	maxBlockPackets = 1024
	maxSize         = PacketSize << 32 // packet indexes have 32 bits on the wire
)

// Offset returns where the packet starts in the file.
func (p Packet) Offset() units.Bytes { return units.Bytes(p) * PacketSize }

// PacketsIn returns the number of packets needed to carry n bytes.
func PacketsIn(n units.Bytes) Packet { return Packet((n + PacketSize - 1) / PacketSize) }

// BlockSizeFor returns the block size for a video of the given mean rate.
func BlockSizeFor(mean units.Rate) units.Bytes {
	return max(1, min(PacketsIn(mean.In(blockTime)), maxBlockPackets)).Offset()
}

// Manifest holds everything needed to send or receive a video, except its block hashes.
type Manifest struct {
	ID      string      `json:"id"`
	Size    units.Bytes `json:"bytes"`
	Seconds float64     `json:"seconds"`
	// Rate is the constant rate of every stream of the video. It exceeds the mean rate if the file's bit rate varies.
	Rate    units.Rate `json:"bits_per_second"`
	Version Version    `json:"version"`
	// Head is the length of the first part of the file, which a viewer fetches at once. If the rest is sent at Rate,
	// each byte of it arrives InHand before it is played.
	Head units.Bytes `json:"head_bytes"`
	// Tail is the length of an index at the end of the file, which a player may read before it plays.
	Tail      units.Bytes `json:"tail_bytes,omitempty"`
	BlockSize units.Bytes `json:"block_bytes"`
	MediaType string      `json:"media_type"`
	// CleanTS is set if every packet holds whole 188-byte MPEG-TS packets, as RTP payload type 33 requires.
	CleanTS bool `json:"clean_ts,omitempty"`
	// Unindexed is set for a fragmented MP4 with no index at its start. Some players read all of such a file before
	// they start to play.
	Unindexed bool `json:"unindexed,omitempty"`
	// Init is the length of the header that a player needs in order to start in the middle of a file with no index.
	// FixedOffsets is set if the file refers to its frames by absolute offset, so skipped bytes must be replaced with
	// filler.
	Init         units.Bytes `json:"init_bytes,omitempty"`
	FixedOffsets bool        `json:"fixed_offsets,omitempty"`
	// Subtitles is a tag that changes when the video's subtitle files do. It is empty if there are none.
	Subtitles string `json:"subtitles,omitempty"`
	// Picture is a tag that changes when the picture for the library's page does. It is empty if there is none.
	Picture string `json:"picture,omitempty"`
	// Title is the title in the file's tags, if it has one.
	Title string `json:"title,omitempty"`
	// Sound names the codec of the first sound track, so that a page can tell why it is silent. An MPEG-TS has none.
	Sound string `json:"sound,omitempty"`
	// Absent is set while the origin cannot find the video's file. The parts that proxies have cached still play.
	Absent bool `json:"absent,omitempty"`
	// Live marks a live event (see live.go). Recorded is the number of its bytes that have been published so far.
	Live     bool        `json:"live,omitempty"`
	Recorded units.Bytes `json:"-"`
	// Channel marks an event that never ends. Viewers can rewind it only to the keyframe at FromOffset and FromSeconds.
	Channel     bool        `json:"channel,omitempty"`
	FromOffset  units.Bytes `json:"from_offset,omitempty"`
	FromSeconds float64     `json:"from_seconds,omitempty"`
	// Stalled marks a live rendition whose encoder is silent, while that of the full picture is not.
	Stalled bool `json:"stalled,omitempty"`
	// These are set only in the answer to a request for one manifest. RecordingOf is the version that was asked for, if
	// that was an event's and this is its recording.
	HasRenditions bool    `json:"has_renditions,omitempty"`
	RecordingOf   Version `json:"recording_of,omitempty"`
}

// MaxPictureSize is the limit on a video's picture for the library's page.
const MaxPictureSize units.Bytes = 8 << 20

// MPEGTS is the media type of a transport stream.
const MPEGTS = "video/mp2t"

// Validate checks a manifest that came from the network or the disk, so that arithmetic on it is safe.
func (m Manifest) Validate() error {
	var problem string
	switch {
	case m.ID == "":
		return errors.New("a manifest has no id")
	case !m.Version.Valid():
		problem = "version"
	case m.Size <= 0 || m.Size > maxSize:
		problem = "size"
	case m.Rate <= 0 || m.Seconds <= 0:
		problem = "rate or length"
	case m.Head < 0 || m.Head > m.Size || m.Tail < 0 || m.Tail > m.Size || m.Init < 0 || m.Init > m.Size,
		m.FromOffset < 0 || m.FromOffset > m.Size:
		problem = "head or tail"
	case m.BlockSize <= 0 || m.BlockSize%PacketSize != 0 || m.BlockSize > maxBlockPackets*PacketSize:
		problem = "block size"
	default:
		return nil
	}
	return fmt.Errorf("the manifest of %q has an impossible %s", m.ID, problem)
}

// Length returns how long a stream takes to send the whole file: the paper's L.
func (m Manifest) Length() time.Duration { return m.Rate.Time(m.Size) }

// MeanRate returns the rate of the video over its whole length, or of a channel over what it keeps.
func (m Manifest) MeanRate() units.Rate {
	return max(1, min(m.Rate, units.Rate(8*float64(m.Known()-m.FromOffset)/max(m.Seconds-m.FromSeconds, 0.001))))
}

// InProportion estimates the offset of the packet that plays at the time at, assuming a constant bit rate.
func (m Manifest) InProportion(at time.Duration) units.Bytes {
	return units.Bytes(float64(m.Size)*at.Seconds()/m.Seconds) / PacketSize * PacketSize
}

// Packets returns the number of packets. The last may be short.
func (m Manifest) Packets() Packet { return PacketsIn(m.Size) }

// Blocks returns the number of blocks. The last may be short.
func (m Manifest) Blocks() Block { return m.BlockAt(m.Size-1) + 1 }

// BlockAt returns the block that holds the byte at offset.
func (m Manifest) BlockAt(offset units.Bytes) Block { return Block(offset / m.BlockSize) }

// BlockBytes returns the byte range of block b.
func (m Manifest) BlockBytes(b Block) span.Span[units.Bytes] {
	from := units.Bytes(b) * m.BlockSize
	return span.Of(min(from, m.Size), min(from+m.BlockSize, m.Size))
}

// BlockPackets returns the range of packets in block b.
func (m Manifest) BlockPackets(b Block) span.Span[Packet] {
	bytes := m.BlockBytes(b)
	return span.Of(PacketsIn(bytes.From), PacketsIn(bytes.To))
}

// PacketBytes returns the byte range of the packets in s.
func (m Manifest) PacketBytes(s span.Span[Packet]) span.Span[units.Bytes] {
	return span.Of(min(s.From.Offset(), m.Size), min(s.To.Offset(), m.Size))
}

// RoundUp returns the length of the shortest prefix of whole blocks that holds n bytes, or the whole file.
func (m Manifest) RoundUp(n units.Bytes) units.Bytes {
	return min(m.Size, (max(0, n)+m.BlockSize-1)/m.BlockSize*m.BlockSize)
}

// RoundDown returns the length of the longest prefix of whole blocks within n bytes.
func (m Manifest) RoundDown(n units.Bytes) units.Bytes {
	if n >= m.Size {
		return m.Size
	}
	return max(0, n) / m.BlockSize * m.BlockSize
}
