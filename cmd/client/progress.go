package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"patchcast/internal/video/units"

	"golang.org/x/term"
)

// stderr is standard error. Writing a message to it first erases the progress line.
var stderr = new(statusLine)

type statusLine struct {
	mu    sync.Mutex // guards shown
	shown int        // the width of the current line, in columns
}

func (l *statusLine) show(text string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shown > 0 || text != "" {
		// Pad with spaces to erase the previous text, since not every terminal supports the escape sequence for
		// erasing.
		fmt.Fprintf(os.Stderr, "\r%-*s\r", l.shown, text)
	}
	l.shown = len(text)
}

func (l *statusLine) Write(p []byte) (int, error) {
	l.show("")
	return os.Stderr.Write(p)
}

// showProgress updates a progress line until stop is called, if standard error is a terminal.
func showProgress(viewing *observedViewing) (stop func()) {
	fd := int(os.Stderr.Fd())
	if !term.IsTerminal(fd) {
		return func() {}
	}
	done := make(chan struct{})
	var showing sync.WaitGroup
	showing.Go(func() {
		defer stderr.show("")
		for {
			select {
			case <-done:
				return
			case <-time.After(250 * time.Millisecond):
			}
			text := progress(viewing)
			if width, _, err := term.GetSize(fd); err == nil && width > 0 {
				text = text[:min(len(text), width-1)]
			}
			stderr.show(text)
		}
	})
	return func() {
		close(done)
		showing.Wait()
	}
}

func progress(viewing *observedViewing) string {
	at, buffered := viewing.currentPosition()
	r := viewing.Report()
	length := time.Duration(viewing.Video().Seconds+0.5) * time.Second
	return fmt.Sprintf("%s / %s   buffer %.1f s   %d%% by multicast",
		units.Clock(at), units.Clock(length), buffered.Seconds(),
		100*r.MulticastBytes/max(1, r.MulticastBytes+r.PatchBytes+r.RepairBytes))
}
