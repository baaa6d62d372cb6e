package origin

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"

	srt "github.com/datarhei/gosrt"
	"golang.org/x/sync/errgroup"

	"patchcast/origin/internal/ingest"
	"patchcast/origin/internal/live"
)

// encoders has the listeners at which encoders publish, other than the HTTP server's. Either may be nil.
type encoders struct {
	rtmp net.Listener
	srt  srt.Listener
}

// listen opens the listeners and the UDP inputs. Unless it fails, the caller must call close.
func (e *encoders) listen(config Config, inputs []live.Input, recorder *live.Recorder) (err error) {
	for _, in := range inputs {
		if err := recorder.Listen(in); err != nil {
			return fmt.Errorf("--live: %w", err)
		}
	}
	if config.RTMP != "" {
		if e.rtmp, err = net.Listen("tcp", config.RTMP); err != nil {
			return fmt.Errorf("--rtmp: %w (write an address of this host as host:port, such as :1935)", err)
		}
		config.Log.Info("listening for RTMP", "address", e.rtmp.Addr(), "tls", config.TLS != nil)
	}
	if config.RTMP != "" && config.TLS != nil {
		e.rtmp = tls.NewListener(e.rtmp, config.TLS)
	}
	if config.SRT != "" {
		if e.srt, err = ingest.ListenSRT(config.SRT); err != nil {
			e.close()
			return fmt.Errorf("--srt: %w (write an address of this host as host:port, such as :9000)", err)
		}
		config.Log.Info("listening for SRT", "address", e.srt.Addr())
	}
	return nil
}

// serve takes encoders in the background until ctx ends.
func (e *encoders) serve(ctx context.Context, tasks *errgroup.Group, config ingest.Config) {
	if e.rtmp != nil {
		tasks.Go(func() error {
			ingest.ServeRTMP(ctx, e.rtmp, config)
			return nil
		})
	}
	if e.srt != nil {
		tasks.Go(func() error { return ingest.ServeSRT(ctx, e.srt, config) })
	}
}

func (e *encoders) close() {
	if e.rtmp != nil {
		e.rtmp.Close()
	}
	if e.srt != nil {
		e.srt.Close()
	}
}
