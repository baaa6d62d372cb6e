package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/term"

	"patchcast/client"
)

type fileDestination struct {
	*output
	start time.Duration
}

func toFile(ctx context.Context, path string, start time.Duration) (destination, error) {
	if path == "-" && term.IsTerminal(int(os.Stdout.Fd())) {
		return nil, errors.New("standard output is a terminal: pipe it to a player, or give -o a file")
	}
	out, err := openOutput(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("-o: %w", err)
	}
	return fileDestination{out, start}, nil
}

// direct reports whether the viewing can receive straight into the output file, with no temporary copy.
func (d fileDestination) direct() bool { return d.regular() != nil && d.start == 0 }

func (d fileDestination) prepare(options *client.Options) {
	if d.direct() {
		options.File = d.regular()
	}
	if d.regular() != nil {
		options.Rendition = max(options.Rendition, client.KeepFirst)
	}
}

func (d fileDestination) deliver(ctx context.Context, viewing *observedViewing) (err error) {
	switch {
	case d.start > 0 && !viewing.Cuttable():
		return errors.New("this format does not play with its start cut off: leave out --start, or -o")
	case d.direct():
		err = viewing.Wait()
	default:
		// A write to a stalled pipe must not keep a signal from ending the command.
		err = runInterruptibly(ctx, func() error {
			_, err := io.CopyBuffer(d.output, viewing, make([]byte, 64<<10))
			return err
		})
	}
	if errors.Is(err, syscall.EPIPE) {
		return errors.New("the program that was reading the video stopped before its end")
	} else if err != nil {
		return err
	}
	return d.commit()
}

func (d fileDestination) close() { d.discard() }
