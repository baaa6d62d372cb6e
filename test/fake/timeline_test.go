package fake

import (
	"context"
	"io"
	"sync"
	"time"

	"patchcast/client"
	"patchcast/internal/video/ts"
	"patchcast/internal/video/units"
)

// monitor is a player that goes by a stream's timestamps, and not by its bytes. So it can judge a stream that has been
// joined from pieces.
type monitor struct {
	framer  ts.Framer
	demuxer ts.Demuxer
	size    units.Bytes
	frames  []shownFrame
	breaks  int // how often the timestamps do not follow on
	err     error
}

type shownFrame struct {
	at      time.Duration
	offset  units.Bytes
	arrived time.Time
}

func (m *monitor) Write(p []byte) (int, error) {
	m.framer.Split(p, true, func(packet ts.Packet) {
		m.size += ts.PacketSize
		chunk, _ := m.demuxer.Add(packet)
		if !chunk.IsTimed {
			return
		}
		if n := len(m.frames); chunk.Jumped || n > 0 && (chunk.At.Duration()-m.frames[n-1].at-100*time.Millisecond).Abs() >= 100*time.Millisecond {
			m.breaks++
		}
		m.frames = append(m.frames, shownFrame{chunk.At.Duration(), m.size, time.Now()})
	})
	return len(p), nil
}

func monitorOf(stream []byte) *monitor {
	m := new(monitor)
	_, _ = m.Write(stream)
	return m
}

func (m *monitor) length() float64 { return m.demuxer.Clock.Latest().Seconds() }

// stalledAfter returns for how many seconds after a time the picture has stood still, in a player that waits for a
// second's worth before it begins.
func (m *monitor) stalledAfter(t time.Time) (stalled float64) {
	var zero time.Time // when the timeline's start would have been shown
	for _, f := range m.frames {
		if zero.IsZero() {
			zero = f.arrived.Add(time.Second)
		}
		if due := zero.Add(f.at); f.arrived.After(due) {
			stalled += max(0, min(f.arrived.Sub(due), f.arrived.Sub(t))).Seconds()
			zero = f.arrived.Add(-f.at)
		}
	}
	return stalled
}

// megabitsAt returns the rate of the video that arrived in the five seconds after a time.
func (m *monitor) megabitsAt(t time.Time) float64 {
	var first, last shownFrame
	for _, f := range m.frames {
		if f.arrived.Before(t) {
			first = f
		}
		if f.arrived.Before(t.Add(5 * time.Second)) {
			last = f
		}
	}
	return 8 * float64(last.offset-first.offset) / (last.at - first.at).Seconds() / 1e6
}

// monitor plays a video from some seconds on, to its end or until ctx ends. The returned function waits for that.
func (s *site) monitor(ctx context.Context, id string, after float64, options client.Options) func() *monitor {
	c, m, done := s.client(), new(monitor), make(chan struct{})
	go func() {
		defer close(done)
		time.Sleep(seconds(after))
		viewing, err := c.Play(ctx, id, options)
		if err == nil {
			defer viewing.Close()
			_, err = io.Copy(m, viewing)
		}
		if ctx.Err() == nil {
			m.err = err
		}
	}()
	return sync.OnceValue(func() *monitor {
		<-done
		if m.err != nil || m.breaks > 0 || len(m.frames) == 0 {
			s.Errorf("the viewer of %s at %v s got %d frames, with %d breaks in their timeline: %v", id, after, len(m.frames), m.breaks, m.err)
		}
		return m
	})
}

// forSeconds returns a context that ends after that many seconds.
func (w *world) forSeconds(length float64) context.Context {
	ctx, stop := context.WithTimeout(context.Background(), seconds(length))
	w.Cleanup(stop)
	return ctx
}

// held returns an encoder whose event waits for it, as one by RTMP or SRT does.
func (w *world) held(id string, length float64, rate units.Rate) *encoder {
	e := w.encoder(id, length, rate)
	e.query = "?hold"
	return e
}
