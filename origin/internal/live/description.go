package live

import (
	"log/slog"
	"slices"
	"time"
)

// description is what the operator has been told of an event's stream.
type description struct {
	format      string
	hasInterval bool
	warnings    []string
}

// update logs what the event's publisher sends whenever that changes, and each new warning.
func (d *description) update(log *slog.Logger, e *Event) {
	e.mu.Lock()
	format := e.follower.Format()
	_, rate := e.follower.Rates()
	_, isPlayable := e.follower.Segments()
	// Until the second keyframe, the interval is only the time since the first.
	hasInterval := format.KeyInterval > 0 && format.KeyInterval < e.follower.Length()-time.Second/2
	e.mu.Unlock()
	if !isPlayable {
		return
	}

	if format.String() != d.format || hasInterval && !d.hasInterval {
		log := log.With("event", e.id, "format", format.String(), "rate", rate)
		if hasInterval {
			log = log.With("keyframe_interval", format.KeyInterval.Round(time.Millisecond))
		}
		log.Info("receiving an event")
		d.format, d.hasInterval = format.String(), hasInterval
	}
	for _, warning := range format.Warnings() {
		if !slices.Contains(d.warnings, warning) {
			log.Warn(warning, "event", e.id)
			d.warnings = append(d.warnings, warning)
		}
	}
}
