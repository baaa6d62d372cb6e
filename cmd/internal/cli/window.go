package cli

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/term"

	"patchcast/internal/schedule/wait"
)

// window tells the SIGHUP of a terminal that is closed from one that asks a daemon to reload.
type window struct{ mayHangUp atomic.Bool }

func (w *window) hasJustClosed() bool { return w.mayHangUp.Load() && !hasTerminal() }

// watch notices a terminal that closes with no SIGHUP, as it does for a daemon that has been disowned.
func (w *window) watch(ctx context.Context, log *slog.Logger) {
	wasClosed := false
	for w.mayHangUp.Load() && wait.For(ctx, time.Second) {
		if wasClosed {
			w.mayHangUp.Store(false)
			log.Info("the terminal has gone; running on")
		}
		wasClosed = !hasTerminal()
	}
}

func hasTerminal() bool {
	isTerminal := func(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
	return slices.ContainsFunc([]*os.File{os.Stdin, os.Stdout, os.Stderr}, isTerminal)
}
