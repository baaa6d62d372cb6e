package load

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"time"

	"patchcast/client"
	"patchcast/internal/habits"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/span"
	"patchcast/internal/video/units"
	"patchcast/internal/wire/byterange"
	"patchcast/internal/wire/upstream"
)

const (
	// plainSegment is how much video a plain player asks for at a time, as an HLS player does.
	plainSegment = 2 * time.Second
	// A plain player tries a segment again after plainRetry, for plainTimeout in all.
	plainRetry, plainTimeout = time.Second, time.Minute
)

// plainPlayer plays from a web server or an HTTP cache, by ranges. It keeps what it has fetched, as a client does. It
// implements habits.Source, and takes the video to have a constant rate.
type plainPlayer struct {
	server *upstream.Daemon
	video  video.Manifest
	hashes map[video.Page]video.Hashes
	has    span.Set[video.Block]
	report *client.Report
	asked  time.Time
}

// watchPlainly is like watch, for a viewer who has no client.
func watchPlainly(
	ctx context.Context, config Config, m video.Manifest, acts *habits.Viewing, report *client.Report,
) error {
	if acts == nil {
		acts = new(habits.Part(0, cmp.Or(config.Watch.Seconds(), m.Seconds), m.Seconds))
	}
	played, err := acts.Play(ctx, &plainPlayer{
		server: config.Server, video: m, hashes: make(map[video.Page]video.Hashes), report: report, asked: time.Now(),
	})
	report.Stalls = played.Stalls
	return err
}

func (*plainPlayer) SetSpeed(float64) {}

func (p *plainPlayer) Read(ctx context.Context, from float64, arrived func(second float64) error) error {
	m := p.video
	step := max(1, m.BlockAt(m.InProportion(plainSegment)))
	for next := m.BlockAt(m.InProportion(units.Seconds(from))); next < m.Blocks(); next += step {
		segment := span.Of(next, min(next+step, m.Blocks()))
		for lacking := range p.has.Missing(segment) {
			if err := p.fetchPatiently(ctx, lacking); err != nil {
				return err
			}
		}
		p.has.Add(segment)
		p.report.StartupSeconds = cmp.Or(p.report.StartupSeconds, time.Since(p.asked).Seconds())
		if err := arrived(m.Seconds * float64(m.BlockBytes(segment.To-1).To) / float64(m.Size)); err != nil {
			return err
		}
	}
	return nil
}

func (p *plainPlayer) fetchPatiently(ctx context.Context, blocks span.Span[video.Block]) error {
	ctx, cancel := context.WithTimeout(ctx, plainTimeout)
	defer cancel()
	for {
		if err := p.fetch(ctx, blocks); err == nil || !wait.For(ctx, plainRetry) {
			return err
		}
	}
}

// fetch gets some blocks in one request, and checks them.
func (p *plainPlayer) fetch(ctx context.Context, blocks span.Span[video.Block]) error {
	m := p.video
	var body bytes.Buffer
	wanted := span.Of(m.BlockBytes(blocks.From).From, m.BlockBytes(blocks.To-1).To)
	if err := p.server.Get(ctx, &body, upstream.Request{Video: m, Ranges: []byterange.Range{wanted}}); err != nil {
		return err
	}
	p.report.PatchBytes += int64(body.Len())
	for b := blocks.From; b < blocks.To; b++ {
		if p.hashes[b.Page()] == nil {
			page, err := p.server.Hashes(ctx, m, b.Page())
			if err != nil {
				return err
			}
			p.hashes[b.Page()] = page
		}
		if !p.hashes[b.Page()].Match(b, body.Next(int(m.BlockBytes(b).Len()))) {
			return fmt.Errorf("block %d does not match its hash", b)
		}
	}
	return nil
}
