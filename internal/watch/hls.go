package watch

import (
	"fmt"
	"maps"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/video/units"
)

// An MPEG-TS has two HLS playlists (RFC 8216): one of byte ranges of the file, and one of the normaliser's segments.
//
// A player reloads an event's playlist, and section 6.2.1 lets that change only by growing. So nothing in it depends on
// the event's state: the recording has the same playlist, with an end. A channel's playlist also loses its beginning.

// eventLead is the lead in the URLs of an event's segments.
const eventLead = 4 * time.Second

// playlist is a media playlist before its segments have URLs.
type playlist struct {
	segments  video.Segments
	end       video.Segment // where the last of the segments ends
	listed    int           // how many segments are complete
	isEvent   bool
	isChannel bool
	isEnded   bool
	query     url.Values
}

// hlsSegments returns the segments as a playlist numbers them. Only an event needs those that begin with no keyframe.
func (s *Site) hlsSegments(r *http.Request, m video.Manifest) (video.Segments, error) {
	if m.MediaType != video.MPEGTS {
		return video.Segments{}, errNotTS
	}
	segments, err := s.config.Library.Segments(r.Context(), m)
	if !segments.Event {
		segments = segments.WithoutMids()
	}
	return segments, err
}

func (s *Site) playlistFor(r *http.Request, m video.Manifest) (playlist, error) {
	segments, err := s.hlsSegments(r, m)
	if err != nil {
		return playlist{}, err
	}
	p := playlist{
		segments: segments, end: video.Segment{Seconds: m.Seconds, Offset: m.Size}, listed: len(segments.List),
		isEvent: segments.Event || m.Live, isChannel: m.Channel, isEnded: !m.Live, query: s.queryFor(r, m),
	}
	if m.Live { // the last segment is still growing
		p.listed--
	}
	lead := min(maxLead, segments.Longest(m.Seconds)+video.InHand)
	if p.isEvent {
		lead = eventLead
		if p.query[versionQuery] = r.URL.Query()[versionQuery]; p.query.Get(versionQuery) == "" {
			p.query.Del(versionQuery)
		}
		s.keys.keep(r, p.query)
	}
	p.query.Set(leadQuery, fmt.Sprint(math.Ceil(lead.Seconds())))
	if who := viewerOf(r); who.named {
		p.query.Set(viewerQuery, who.who)
	}
	return p, nil
}

func (p playlist) after(n int) video.Segment {
	if n+1 < len(p.segments.List) {
		return p.segments.List[n+1]
	}
	return p.end
}

func (p playlist) url(route string, segment int) string {
	query := maps.Clone(p.query)
	query.Set(segmentQuery, strconv.Itoa(p.segments.Forgotten+segment))
	return route + "?" + query.Encode()
}

// entry is a segment as a playlist gives it.
type entry struct {
	isDiscontinuous bool
	header          string // the attributes of EXT-X-MAP, if one comes before the segment
	seconds         float64
	location        string
}

func (p playlist) serve(w http.ResponseWriter, entryOf func(n int) entry) error {
	kind, target := "VOD", p.segments.Longest(p.end.Seconds)
	if p.isEvent {
		kind = "EVENT"
	}
	if p.segments.Event {
		target = video.MaxEventSegment
	}
	var text strings.Builder
	text.WriteString("#EXTM3U\n#EXT-X-VERSION:6\n")
	if p.isChannel {
		fmt.Fprintf(&text, "#EXT-X-DISCONTINUITY-SEQUENCE:%d\n", p.segments.ForgottenRuns)
	} else {
		fmt.Fprintf(&text, "#EXT-X-PLAYLIST-TYPE:%s\n", kind)
	}
	fmt.Fprintf(&text, "#EXT-X-TARGETDURATION:%.0f\n", max(1, math.Round(target.Seconds())))
	fmt.Fprintf(&text, "#EXT-X-MEDIA-SEQUENCE:%d\n", p.segments.Forgotten)
	for n := range p.listed {
		e := entryOf(n)
		if e.isDiscontinuous && n > 0 {
			text.WriteString("#EXT-X-DISCONTINUITY\n")
		}
		if e.header != "" {
			fmt.Fprintf(&text, "#EXT-X-MAP:%s\n", e.header)
		}
		// A segment is longer than the target only if it holds a still with no sound, which cannot be cut.
		fmt.Fprintf(&text, "#EXTINF:%.3f,\n%s\n", max(0.001, min(e.seconds, target.Seconds())), e.location)
	}
	if p.isEnded {
		text.WriteString("#EXT-X-ENDLIST\n")
	}
	return sendWhole(w, "application/vnd.apple.mpegurl", []byte(text.String()))
}

// rangePlaylist serves the playlist whose segments are byte ranges of the file.
func (s *Site) rangePlaylist(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	p, err := s.playlistFor(r, m)
	if err != nil {
		return err
	}
	uri, tables := "play.ts?"+p.query.Encode(), p.segments.Tables()
	byteRange := func(from, to units.Bytes) string { return fmt.Sprintf("%d@%d", to-from, from) }
	return p.serve(w, func(n int) entry {
		segment, next := p.segments.List[n], p.after(n)
		// A channel counts the runs that it has forgotten, so its discontinuities must be those.
		e := entry{isDiscontinuous: segment.Jump || p.isChannel && p.segments.BeginsRun(n)}
		e.seconds = next.Seconds - segment.Seconds
		e.location = "#EXT-X-BYTERANGE:" + byteRange(segment.Offset, next.Offset) + "\n" + uri
		if !tables.Empty() && segment.Offset == max(p.segments.TablesFor, p.segments.List[0].Offset) {
			e.header = fmt.Sprintf(`URI="%s",BYTERANGE="%s"`, uri, byteRange(tables.From, tables.To))
		}
		return e
	})
}

// segmentPlaylist serves the playlist whose segments are fragmented MP4.
func (s *Site) segmentPlaylist(w http.ResponseWriter, r *http.Request, m video.Manifest) error {
	p, err := s.playlistFor(r, m)
	if err != nil {
		return err
	}
	return p.serve(w, func(n int) entry {
		e := entry{seconds: p.after(n).Seconds - startOf(p.segments, n).Seconds, location: p.url("segment.m4s", n)}
		if p.segments.BeginsRun(n) {
			e.isDiscontinuous, e.header = true, fmt.Sprintf(`URI="%s"`, p.url("header.mp4", n))
		}
		return e
	})
}
