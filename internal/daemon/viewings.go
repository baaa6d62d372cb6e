package daemon

import (
	"cmp"
	"slices"
	"time"

	"patchcast/internal/video"
)

// Viewing describes one holder of a lease. Its positions are in seconds of the video, at the stream's rate.
type Viewing struct {
	Number   int64  `json:"number"`
	Who      string `json:"who"`
	Video    string `json:"video"`
	Stream   uint32 `json:"stream"` // zero if everything comes by unicast
	OnDemand bool   `json:"on_demand"`
	// Sharing counts all who have the same stream or, with no stream, the same video.
	Sharing int     `json:"sharing"`
	Seconds float64 `json:"seconds"`
	Age     float64 `json:"age_seconds"`
	From    float64 `json:"from_seconds"`   // where the receiver started playing
	Joined  float64 `json:"joined_seconds"` // the stream's position when the receiver joined
	At      float64 `json:"stream_seconds"` // the stream's current position
}

// Viewings has the most recent of All viewings, oldest first.
type Viewings struct {
	Recent []Viewing `json:"viewings"`
	All    int       `json:"viewing_count"`
}

// viewersAmong returns one grant for each viewer. Someone who has rewound an event has a lease on its past, beside the
// one on its newest blocks.
func viewersAmong(grants []*Grant) []*Grant {
	type viewer struct {
		who     string
		version video.Version
	}
	rewound := make(map[viewer]int)
	for _, g := range grants {
		if g.video.Live && !g.isLive {
			rewound[viewer{g.who, g.video.Version}]++
		}
	}
	return slices.DeleteFunc(grants, func(g *Grant) bool {
		isSecond := g.isLive && rewound[viewer{g.who, g.video.Version}] > 0
		if isSecond {
			rewound[viewer{g.who, g.video.Version}]--
		}
		return isSecond
	})
}

// Viewings describes at most limit viewers. The catalog tells how far events have come.
func (s *Server) Viewings(catalog *video.Catalog, limit int) Viewings {
	type stream struct {
		ssrc uint32
		id   string
	}
	streamOf := func(g *Grant) stream {
		if g.Lease.Stream == nil {
			return stream{id: g.video.ID}
		}
		return stream{g.Lease.Stream.SSRC, g.video.ID}
	}
	grants, sharing := viewersAmong(s.leases.Holders()), make(map[stream]int)
	for _, g := range grants {
		sharing[streamOf(g)]++
	}
	slices.SortFunc(grants, func(a, b *Grant) int { return cmp.Compare(a.number, b.number) })
	viewings := Viewings{Recent: []Viewing{}, All: len(grants)}
	for _, g := range grants[max(0, len(grants)-limit):] {
		v := g.viewing(catalog)
		v.Stream, v.Sharing = streamOf(g).ssrc, sharing[streamOf(g)]
		viewings.Recent = append(viewings.Recent, v)
	}
	return viewings
}

func (g *Grant) viewing(catalog *video.Catalog) Viewing {
	m := g.video
	if now, isOffered := catalog.Version(m.Version); isOffered && m.Live {
		m.Recorded = now.Recorded
	}
	timeOf := func(p video.Packet) float64 { return m.Rate.Time(p.Offset()).Seconds() }
	v := Viewing{
		Number: g.number, Who: g.who, Video: m.ID, Age: time.Since(g.granted).Seconds(),
		Seconds: m.Rate.Time(m.Known()).Seconds(), From: timeOf(g.from),
	}
	if g.isLive {
		v.From = m.Rate.Time(g.video.Recorded).Seconds()
		v.Age = v.Seconds - v.From
	}
	switch {
	case g.Lease.Stream == nil:
		v.Joined, v.At = v.Seconds, v.Seconds
	case g.isLive:
		v.Joined, v.At = v.From, v.Seconds
	case g.Lease.Stream.OnDemand:
		v.OnDemand, v.Joined = true, v.From+m.Rate.Time(m.Head).Seconds()
		v.At = v.Joined + v.Age
	default:
		stream := g.Lease.StreamSchedule(m, g.granted)
		v.Joined, v.At = timeOf(stream.Next(g.granted)), timeOf(stream.Next(time.Now()))
	}
	return v
}
