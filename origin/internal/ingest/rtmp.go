package ingest

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/bluenviron/gortmplib"
	"github.com/bluenviron/gortmplib/pkg/amf0"
	"github.com/bluenviron/gortmplib/pkg/message"

	"patchcast/internal/daemon"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/wire"
	"patchcast/origin/internal/live"
)

// Until it has given the token, a connection may take handshakeTimeout and send maxHandshake bytes. Past maxStrangers
// such connections, the oldest is closed.
const (
	handshakeTimeout = 10 * time.Second
	maxHandshake     = 64 << 10
	maxStrangers     = 32
)

type rtmpServer struct {
	server

	mu        sync.Mutex // guards strangers
	strangers []net.Conn // the connections that have yet to give the token, oldest first
}

// ServeRTMP takes events at rtmp://ADDR/live/ID?token=TOKEN until ctx ends, and closes the listener.
func ServeRTMP(ctx context.Context, listener net.Listener, config Config) {
	s := &rtmpServer{server: newServer(config, "RTMP")}
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var connections sync.WaitGroup
	defer connections.Wait()
	for ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			wait.For(ctx, 100*time.Millisecond) // the process may be out of files for a moment
			continue
		}
		s.addStranger(conn)
		connections.Go(func() {
			defer conn.Close()
			defer s.removeStranger(conn)
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			if err := s.serve(ctx, conn); err != nil && ctx.Err() == nil {
				s.logRefusal(conn.RemoteAddr(), err)
			}
		})
	}
}

func (s *rtmpServer) addStranger(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.strangers = append(s.strangers, conn); len(s.strangers) > maxStrangers {
		go s.strangers[0].Close() // closing a TLS connection can block
		s.strangers = slices.Delete(s.strangers, 0, 1)
	}
}

func (s *rtmpServer) removeStranger(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.strangers = slices.DeleteFunc(s.strangers, func(other net.Conn) bool { return other == conn })
}

// serve runs one connection, and returns why it was refused.
func (s *rtmpServer) serve(ctx context.Context, conn net.Conn) error {
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout)) // if the connection is closed, the read reports it
	limited := &io.LimitedReader{R: conn, N: maxHandshake}
	session := &gortmplib.ServerConn{RW: struct {
		io.Reader
		io.Writer
	}{limited, conn}}
	if err := handshake(session); errors.As(err, new(tls.RecordHeaderError)) {
		return errors.New("the origin has a certificate, so the URL must begin with rtmps://")
	} else if err != nil {
		// The library's error may quote the URL, and so the token.
		return errors.New("the connection did not ask to publish by RTMP in time")
	}

	src := live.Source{Address: hostOf(conn.RemoteAddr()), Holds: true}
	src.Disconnect = func() { _ = conn.SetDeadline(time.Unix(1, 0)) }
	id, err := s.authorize(session)
	if src.ID = id; err == nil {
		err = s.admit(src)
	}
	if err != nil {
		refuse(session, err)
		return err
	}
	defer s.slots.Release(1)
	s.removeStranger(conn)
	if err := session.AcceptAction(); err != nil {
		return err
	}
	limited.N = math.MaxInt64
	_ = conn.SetDeadline(time.Time{})
	if err = s.record(ctx, src, &remuxer{next: func() (message.Message, error) { return read(session) }}); err != nil {
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		refuse(session, err)
	}
	return err
}

// handshake reads up to the command to publish or play.
func handshake(session *gortmplib.ServerConn) (err error) {
	defer recoverInto(&err)
	if err := session.Initialize(); err != nil {
		return err
	}
	return session.AcceptConn()
}

// messageReader is a session, once its handshake is done.
type messageReader interface {
	Read() (message.Message, error)
}

func read(session messageReader) (_ message.Message, err error) {
	defer recoverInto(&err)
	return session.Read()
}

var errMalformed = errors.New("the stream is malformed")

// recoverInto turns a panic of the library into an error. As in net/http, one peer must not end the process.
func recoverInto(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w: %v", errMalformed, cause)
	}
}

// authorize returns the id that a session may publish.
func (s *rtmpServer) authorize(session *gortmplib.ServerConn) (id string, err error) {
	id, isLive := strings.CutPrefix(session.URL.Path, "/live/")
	// People paste a token as it is, so one with a + or a & must not be taken for a query's syntax.
	typed, hasToken := strings.CutPrefix(strings.TrimSpace(session.URL.RawQuery), "token=")
	if session.URL.Fragment != "" {
		typed += "#" + session.URL.Fragment
	}
	decoded, _ := url.PathUnescape(typed)
	switch token := s.Token(); {
	case !session.Publish:
		return "", wire.Errorf(http.StatusMethodNotAllowed, "RTMP is only for publishing: watch at a proxy")
	case !isLive || !hasToken:
		return "", daemon.Challenge("the server must be rtmp://ADDR/live, and the stream key ID?token=TOKEN")
	case !daemon.IsToken(typed, token) && !daemon.IsToken(decoded, token):
		return "", errWrongToken
	}
	return strings.TrimLeft(id, "/ "), nil // the server's URL may end with a slash
}

// refuse tells an encoder the cause, which ffmpeg prints. The library's own refusal always blames the token.
func refuse(session *gortmplib.ServerConn, cause error) {
	const statusChunkStream, firstStream = 5, 0x1000000
	codes := map[int]string{http.StatusUnauthorized: "NetStream.Publish.Unauthorized"}
	_ = session.Write(&message.CommandAMF0{ // the connection is closed in any case
		ChunkStreamID:   statusChunkStream,
		MessageStreamID: firstStream,
		Name:            "onStatus",
		Arguments: amf0.Data{nil, amf0.Object{
			{Key: "level", Value: "error"},
			{Key: "code", Value: cmp.Or(codes[wire.StatusOf(cause)], "NetStream.Publish.BadName")},
			{Key: "description", Value: cause.Error()},
		}},
	})
}
