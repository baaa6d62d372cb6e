package fake

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/habits"
)

// This file has the players of viewers who seek, pause and leave. Each implements habits.Source.

// connect starts a viewing of a film on a host of a site's LAN.
type connect func(context.Context, *fakenet.Host, person) (source habits.Source, leave func(), err error)

// checker is an io.Writer for a film's bytes from some offset on. It passes the time that they reach to arrived.
type checker struct {
	film    *film
	next    int
	arrived func(second float64) error
	err     error
}

func (c *checker) Write(p []byte) (int, error) {
	if c.err == nil && !bytes.HasPrefix(c.film.data[c.next:], p) {
		c.err = errWrongBytes
	}
	if c.err == nil {
		c.next += len(p)
		c.err = c.arrived(c.film.timeAt(c.next).Seconds())
	}
	return len(p), c.err
}

func (c *checker) isOver() bool { return c.err != nil || c.next == len(c.film.data) }

func (s *site) connect(ctx context.Context, host *fakenet.Host, p person) (habits.Source, func(), error) {
	if p.isBrowser {
		b := &pagePlayer{film: p.film, url: s.url + "/v1/videos/" + p.film.id, transport: &http.Transport{DialContext: host.Dial}}
		return b, b.open(ctx, fmt.Sprintf("%p", host)), nil
	}
	c := s.client(func(c *client.Config) { c.Network, c.Dial = host, host.Dial })
	viewing, err := c.Play(ctx, p.film.id, client.Options{Start: seconds(p.habits.Stretches[0].From)})
	if err != nil {
		return nil, nil, err
	}
	return clientPlayer{viewing, p.film}, func() { viewing.Close() }, nil
}

// clientPlayer reads from a client by byte ranges, as mpv does.
type clientPlayer struct {
	*client.Viewing
	film *film
}

// rangeWriter passes the body of a successful response to a checker.
type rangeWriter struct {
	*httptest.ResponseRecorder
	to *checker
}

func (w rangeWriter) Write(p []byte) (int, error) {
	if w.Code >= http.StatusBadRequest {
		return len(p), nil
	}
	return w.to.Write(p)
}

func (c clientPlayer) Read(ctx context.Context, from float64, arrived func(float64) error) error {
	to := &checker{film: c.film, next: c.film.offsetAt(seconds(from)), arrived: arrived}
	if from > 0 {
		c.SetPosition(seconds(from))
	}
	request := httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
	request.Header.Set("Range", fmt.Sprintf("bytes=%d-", to.next))
	if c.ServeHTTP(rangeWriter{httptest.NewRecorder(), to}, request); to.isOver() {
		return to.err
	}
	return errors.Join(errors.New("the video was cut short"), c.Err())
}

// pagePlayer reads from a proxy, and reports to it, as the watch page does.
type pagePlayer struct {
	film              *film
	url, name         string
	transport         *http.Transport
	speeds, positions chan float64
}

func (b *pagePlayer) open(ctx context.Context, name string) (leave func()) {
	b.name, b.speeds, b.positions = name, make(chan float64, 100), make(chan float64, 100)
	left := make(chan struct{})
	go func() {
		defer close(left)
		for speed, isOpen := 1.0, true; isOpen; {
			position := "null"
			select {
			case speed, isOpen = <-b.speeds:
			case second := <-b.positions:
				position = fmt.Sprint(second)
				time.Sleep(100 * time.Millisecond) // the seek's own request goes first
			case <-time.After(5 * time.Second):
			}
			b.report(ctx, fmt.Sprintf(`{"speed": %v, "position": %s, "gone": %v}`, speed, position, !isOpen))
		}
	}()
	return func() {
		close(b.speeds)
		<-left
		b.transport.CloseIdleConnections()
	}
}

func (b *pagePlayer) report(ctx context.Context, state string) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	request, _ := http.NewRequestWithContext(ctx, http.MethodPost, b.url+"/pace?viewer="+b.name, strings.NewReader(state))
	if response, err := b.transport.RoundTrip(request); err == nil {
		_, _ = io.Copy(io.Discard, response.Body)
		response.Body.Close()
	}
}

func (b *pagePlayer) SetSpeed(speed float64) { b.speeds <- speed }

// Read asks again whenever a response fails or breaks off, as the page's supervisor does.
func (b *pagePlayer) Read(ctx context.Context, from float64, arrived func(float64) error) error {
	to := &checker{film: b.film, next: b.film.offsetAt(seconds(from)), arrived: arrived}
	if from > 0 {
		b.positions <- from
	}
	for !to.isOver() && ctx.Err() == nil {
		before := to.next
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, b.url+"/play?viewer="+b.name, nil)
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-", to.next))
		if response, err := b.transport.RoundTrip(request); err == nil {
			if response.StatusCode == http.StatusPartialContent {
				_, _ = io.Copy(to, response.Body)
			}
			response.Body.Close()
		}
		if to.next == before {
			time.Sleep(time.Second)
		}
	}
	return errors.Join(to.err, ctx.Err())
}

// plainPlayer fetches segments from a cache, and keeps them all.
type plainPlayer struct {
	film  *film
	cache segmentClient
	has   map[int]bool
}

func (plainPlayer) SetSpeed(float64) {}

func (p plainPlayer) Read(ctx context.Context, from float64, arrived func(float64) error) error {
	for n := int(seconds(from) / plainSegment); time.Duration(n)*plainSegment < p.film.length(); n++ {
		if !p.has[n] {
			if _, err := p.cache.get(ctx, segmentID{p.film.id, n}); err != nil {
				return err
			}
		}
		p.has[n] = true
		if err := arrived(min(time.Duration(n+1)*plainSegment, p.film.length()).Seconds()); err != nil {
			return err
		}
	}
	return nil
}

// actAs is watchAs for a person with habits.
func (w *world) actAs(ctx context.Context, p person, s testSite, host *fakenet.Host) (e experience) {
	asked := time.Now()
	for ; ctx.Err() == nil; e.refusals++ { // someone who gets an error before the picture tries again
		var played habits.Playback
		source, leave, err := s.connect(ctx, host, p)
		if err == nil {
			played, err = p.habits.Play(ctx, source)
			leave()
		}
		e.hasBegun, e.waited, e.stalled, e.err = !played.Began.IsZero(), played.Began.Sub(asked), played.Stalled, err
		e.watched = played.Watched
		if e.hasBegun || err == nil || errors.Is(err, errWrongBytes) {
			break
		}
		time.Sleep(time.Second)
	}
	if errors.Is(e.err, errWrongBytes) || ctx.Err() != nil {
		w.Errorf("the viewer of %s at %v, who does %+v: %v", p.film.id, p.arrives, p.habits, e.err)
	}
	return e
}
