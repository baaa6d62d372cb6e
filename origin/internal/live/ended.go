package live

import (
	"net/http"
	"slices"
	"time"

	"patchcast/internal/schedule/wait"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// An event that has ended becomes a video. Viewers who are behind keep requesting it by the event's version, so the
// event is retained until they have had time to finish: its length plus maxViewerPause. Meanwhile it keeps only its
// list of segments and its newest hashes in memory.
const (
	maxViewerPause = time.Hour
	// maxEnded limits how many ended events are retained.
	maxEnded = 256
)

// retain keeps an event that has ended for those who are behind. It reports false if the event is to be removed now.
func (s *Recorder) retain(e *Event) bool {
	defer e.releaseID()
	if e.isChannel() {
		s.fade(e)
		return false
	}
	return s.archive(e)
}

// archive turns an ended event into a stored video, and waits for the library to index it. It reports false if nothing
// was recorded, or if the Recorder is closed first.
func (s *Recorder) archive(e *Event) bool {
	m, size := e.Manifest(), e.status().Recorded
	if size == 0 {
		s.store.discard(e.meta)
		close(e.filed)
		return false
	}
	until := e.meta.Ended.Until
	if !e.meta.hasEnded() {
		until = time.Now().Add(maxViewerPause + units.Seconds(m.Seconds))
		if !s.moveToRecordings(e, until) {
			return false
		}
	}
	close(e.filed)

	const indexTimeout, step = 10 * time.Minute, 100 * time.Millisecond
	deadline := time.Now().Add(indexTimeout)
	for !m.IsAwaited() && e.hasID() && !s.config.IsIndexed(e.id, size) && time.Now().Before(deadline) {
		if !wait.For(s.running, step) {
			return false
		}
	}
	e.file.closeWhenIdle(func() (medium, error) { return s.store.reopen(e.meta.Version) })
	e.mu.Lock()
	defer e.mu.Unlock()
	e.expires = until
	return true
}

// giveUpID frees the id of an event that has ended, for the next. It waits until the recording has its name. e may be
// nil.
func (e *Event) giveUpID() error {
	const timeout = 2 * maxBacklog // the last blocks are aired first
	if e == nil {
		return nil
	}
	if !e.isChannel() {
		select {
		case <-e.filed:
		case <-time.After(timeout):
			return wire.Errorf(http.StatusServiceUnavailable, "the last recording of %q is still being stored", e.id)
		}
	}
	e.releaseID()
	return nil
}

// moveToRecordings gives an event's file its final name among the recordings, and retries until that succeeds. It
// reports false if the Recorder is closed first.
func (s *Recorder) moveToRecordings(e *Event, watchedUntil time.Time) bool {
	log := s.config.Log.With("event", e.id)
	for err := s.store.finish(e.meta, watchedUntil); err != nil; err = s.store.finish(e.meta, watchedUntil) {
		log.Error("cannot give an event's recording its name; trying again", "error", err)
		e.setProblem(err)
		if !wait.For(s.running, time.Minute) {
			return false
		}
	}
	m := e.Manifest()
	log.Info("an event has ended", "seconds", m.Seconds, "size", m.Recorded, "file", e.id+".ts")
	return true
}

// forgetEnded periodically removes the ended events that have expired or exceed maxEnded, until the Recorder is closed.
func (s *Recorder) forgetEnded() {
	for wait.For(s.running, time.Minute) {
		s.mu.Lock()
		events := slices.Clone(s.events)
		s.mu.Unlock()
		for i, e := range events {
			e.mu.Lock()
			expires := e.expires
			e.mu.Unlock()
			if !expires.IsZero() && (time.Now().After(expires) || len(events)-i > maxEnded) {
				s.store.discard(e.meta)
				s.remove(e)
			}
		}
	}
}
