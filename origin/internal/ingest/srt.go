package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"

	srt "github.com/datarhei/gosrt"

	"patchcast/internal/wire"
	"patchcast/origin/internal/live"
)

// CheckPassphrase returns an error if encoders could not use a token as SRT's passphrase.
func CheckPassphrase(token string) error {
	const minLength, maxLength = 10, 79
	if len(token) < minLength || len(token) > maxLength {
		return fmt.Errorf("the publish token is SRT's passphrase, so it needs %d to %d characters, and it has %d",
			minLength, maxLength, len(token))
	}
	return nil
}

// ListenSRT opens a listener for ServeSRT.
func ListenSRT(address string) (srt.Listener, error) {
	return srt.Listen("srt", address, srt.DefaultConfig())
}

// ServeSRT takes events at srt://ADDR?streamid=ID&passphrase=TOKEN until ctx ends, and closes the listener. A caller
// costs nothing until it has answered the listener's cookie, and is then accepted or refused at once.
func ServeSRT(ctx context.Context, listener srt.Listener, config Config) error {
	s := newServer(config, "SRT")
	defer context.AfterFunc(ctx, listener.Close)()
	var connections sync.WaitGroup
	defer connections.Wait()
	defer listener.Close()
	for {
		request, err := nextRequest(listener)
		if errors.Is(err, errMalformed) {
			continue // it has not answered the cookie, so its address means nothing
		} else if err != nil {
			return fmt.Errorf("--srt: %w", err)
		}
		conn, src, err := s.acceptSRT(request)
		if err != nil {
			s.logRefusal(request.RemoteAddr(), err)
			continue
		}
		connections.Go(func() {
			defer s.slots.Release(1)
			defer conn.Close()
			if err := s.record(ctx, src, conn); err != nil && ctx.Err() == nil {
				s.logRefusal(conn.RemoteAddr(), err)
			}
		})
	}
}

// nextRequest waits for a caller. The library panics at some handshakes that are cut short.
func nextRequest(listener srt.Listener) (_ srt.ConnRequest, err error) {
	defer recoverInto(&err)
	return listener.Accept2()
}

// acceptSRT answers a request. The caller must release the slot of one that is accepted.
func (s server) acceptSRT(request srt.ConnRequest) (conn srt.Conn, src live.Source, err error) {
	defer recoverInto(&err)
	src = live.Source{ID: resourceOf(request.StreamId()), Address: hostOf(request.RemoteAddr()), Holds: true}
	src.Disconnect = func() { go conn.Close() }
	// Only a caller that knows the passphrase can have wrapped its key with it.
	if !request.IsEncrypted() {
		request.Reject(srt.REJ_UNSECURE)
		return nil, src, errors.New("the stream is not encrypted: add passphrase=TOKEN to the URL")
	} else if request.SetPassphrase(s.Token()) != nil {
		request.Reject(srt.REJ_BADSECRET)
		return nil, src, errWrongToken
	}
	if src.ID == "" {
		err = wire.Errorf(http.StatusBadRequest, "the stream has no id: add streamid=ID to the URL")
	} else {
		err = s.admit(src)
	}
	if err != nil {
		const extendedCodes = 1000 // SRT's reasons from here on follow HTTP's statuses
		request.Reject(srt.RejectionReason(extendedCodes + cmp.Or(wire.StatusOf(err), http.StatusBadRequest)))
		return nil, src, err
	}
	if conn, err = request.Accept(); err != nil {
		s.slots.Release(1)
	}
	return conn, src, err
}

// resourceOf returns the id in a stream id, which is either that id or in the syntax of SRT's access control:
// #!::r=ID,m=publish.
func resourceOf(streamID string) string {
	pairs, isStructured := strings.CutPrefix(streamID, "#!::")
	if !isStructured {
		return strings.TrimSpace(streamID)
	}
	for pair := range strings.SplitSeq(pairs, ",") {
		if id, ok := strings.CutPrefix(pair, "r="); ok {
			return id
		}
	}
	return ""
}
