// Package wait is for those who follow a schedule by the real clock.
package wait

import (
	"context"
	"time"
)

// For waits for some time, or until ctx ends. It reports false if that has.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
