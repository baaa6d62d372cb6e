package upstream

import (
	"errors"
	"io"
	"log/slog"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/wire"
)

func TestGivingUpReportsTheDaemonsOwnError(t *testing.T) {
	refusal, silent := wire.Errorf(http.StatusBadGateway, "it has no origin"), errors.New("it is silent")
	for _, test := range []struct {
		earlier     error // the error of an earlier outage, which has ended
		first, last error
		want        string
	}{
		{nil, silent, silent, "it is silent"},
		{nil, silent, refusal, "it has no origin"},
		{nil, refusal, io.ErrUnexpectedEOF, "it has no origin"},
		{nil, refusal, silent, "it is silent; before that: it has no origin"},
		{refusal, silent, silent, "it is silent"},
	} {
		synctest.Test(t, func(t *testing.T) {
			var p Retrier
			fail := func(first, last error, turn time.Duration) error {
				began := time.Now()
				return p.Do(t.Context(), slog.New(slog.DiscardHandler), func() error {
					if time.Since(began) < turn {
						return first
					}
					return last
				})
			}
			if err := fail(test.earlier, nil, time.Second); err != nil {
				t.Fatal(err)
			}
			if err := fail(test.first, test.last, RetryTimeout-time.Second); err == nil || err.Error() != "gave up after 30s: "+test.want {
				t.Errorf("%v; want %q", err, test.want)
			}
		})
	}
}

func TestAFullLinkIsWaitedOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := new(Retrier).Do(t.Context(), slog.New(slog.DiscardHandler), func() error {
			if time.Since(began) < 10*RetryTimeout {
				return wire.Fullf("the link is full")
			}
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	})
}

func TestResponsesThatAFullLinkCutsShortAreNoOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := new(Retrier).Do(t.Context(), slog.New(slog.DiscardHandler), func() error {
			switch elapsed := time.Since(began); {
			case elapsed == 0:
				return wire.Fullf("the site's link is full")
			case elapsed < RetryTimeout*3/2:
				return io.ErrUnexpectedEOF
			}
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	})
}
