// Package ingest takes events from encoders by RTMP (rtmp.go) and SRT (srt.go). It checks their tokens, and gives
// their streams to the recorder as MPEG-TS.
package ingest

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"patchcast/internal/wire"
	"patchcast/origin/internal/live"
)

// Config is what the servers of both protocols need. Every field is required.
type Config struct {
	Recorder *live.Recorder
	Token    func() string // returns the publish token as it is now
	Log      *slog.Logger
}

// server is the part that both protocols share.
type server struct {
	Config
	slots       *semaphore.Weighted // one for each publisher that has given the token
	warnRefusal *rate.Sometimes
}

const maxPublishers = live.MaxEvents * live.MaxPublishers

func newServer(config Config, protocol string) server {
	config.Log = config.Log.With("protocol", protocol)
	return server{
		Config:      config,
		slots:       semaphore.NewWeighted(maxPublishers),
		warnRefusal: &rate.Sometimes{First: 10, Interval: time.Second},
	}
}

// admit takes a slot for a publisher that has given the token, unless the recorder would refuse it. The caller must
// release the slot.
func (s server) admit(src live.Source) error {
	if err := s.Recorder.Check(src); err != nil {
		return err
	}
	if !s.slots.TryAcquire(1) {
		return wire.Fullf("the origin is full, at %d publishers", maxPublishers)
	}
	return nil
}

// record records an admitted publisher's stream. It returns the error only if that has kept it from its event.
func (s server) record(ctx context.Context, src live.Source, stream io.Reader) error {
	if e, err := s.Recorder.Record(ctx, src, stream); e == nil {
		return fmt.Errorf("event %q: %w", src.ID, err)
	}
	return nil
}

// logRefusal tells the operator, since few encoders show why they were refused. The cause must quote nothing that an
// encoder has sent before its token was accepted: a mistyped key could put the token anywhere.
func (s server) logRefusal(from net.Addr, cause error) {
	s.warnRefusal.Do(func() { s.Log.Warn("refused a publisher", "publisher", hostOf(from), "cause", cause) })
}

var errWrongToken = wire.Errorf(http.StatusUnauthorized, "the token is wrong: send that of --publish-token-file")

func hostOf(addr net.Addr) string {
	host, _, _ := net.SplitHostPort(addr.String())
	return host
}
