package client

import (
	"context"
	"errors"
	"io"
	"sync/atomic"

	"patchcast/internal/receive"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
)

// source is the proxy, as one viewing fetches from it. It implements receive.CheckedSource.
type source struct {
	*upstream.Daemon
	fetcher   *upstream.Fetcher
	multicast *multicast.Receiver
	link      linkPlan
	heard     atomic.Int64 // the viewing's own multicast, as it counts against the link's rate
	notice    atomic.Pointer[string]
}

// newSource returns a source that keeps to link, which is zero if the rate has no limit.
func (c *Client) newSource(link linkPlan) *source {
	s := &source{Daemon: c.proxy, multicast: c.receiver, link: link}
	s.notice.Store(new(""))
	s.fetcher = upstream.NewFetcher(upstream.FetcherConfig{
		Source:     c.proxy,
		Multicast:  func() units.Bytes { return units.Bytes(s.heard.Load()) },
		MaxRate:    link.payload,
		MayBeLossy: func() bool { return c.receiver.Lost() > 0 },
	})
	return s
}

func (s *source) countMulticast(n units.Bytes) { s.heard.Add(int64(s.link.weigh(n))) }

func (s *source) Fetch(ctx context.Context, w io.Writer, m video.Manifest, ranges ...byterange.Range) error {
	return s.Repair(ctx, w, m, wire.Repair{}, ranges...)
}

func (s *source) Repair(
	ctx context.Context, w io.Writer, m video.Manifest, repair wire.Repair, ranges ...byterange.Range,
) error {
	if s.link.payload > 0 {
		repair = wire.Repair{} // the fetcher could not limit the rate of a multicast repair
	}
	notify := func(notice string) { s.notice.Store(&notice) }
	request := upstream.Request{Video: m, Ranges: ranges, Repair: repair, Notify: notify}
	if s.multicast.Lost() > 0 { // the link may be short, so what is played first must not share it with the rest
		request.Urgency = func(offset units.Bytes) upstream.Urgency {
			return upstream.Urgency{Priority: int(offset / video.PacketSize)}
		}
	}
	err := s.fetcher.Fetch(ctx, w, request)
	if refusal, ok := errors.AsType[*wire.Error](err); ok && refusal.Notice != "" {
		notify(refusal.Notice)
	}
	return err
}

func (s *source) Notice() string { return *s.notice.Load() }

func (s *source) Totals() receive.Totals { return receive.TotalsOf(s.multicast, s.fetcher) }
