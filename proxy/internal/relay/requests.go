package relay

import (
	"slices"
	"time"

	"patchcast/internal/schedule"
	"patchcast/internal/send"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// requests say how a relay on demand is to get the blocks that it lacks. Those in no list can wait.
type requests struct {
	ask []send.Upcoming // of the origin's stream, the most urgent first
	// await were asked for, and the origin has started them. To ask again for one that was lost would have it all sent
	// once more, so loss would multiply the traffic.
	await []send.Upcoming
	fetch blockSet
	lead  time.Duration // that the origin is told to give them
}

// startedAfter is how long after its time the origin is sure to have started a block.
const startedAfter = 200 * time.Millisecond

// sortLacking sorts blocks into those to ask the origin's stream for, to await, to fetch, and to leave for now. The
// stream must start a block some lead before the LAN needs it.
func sortLacking(
	lacking []send.Upcoming, last requests, tuned tuning, lead time.Duration, now time.Time,
) requests {
	asked := make(blockSet)
	for _, u := range slices.Concat(last.ask, last.await) {
		asked[u.Block] = true
	}
	next := requests{fetch: make(blockSet), lead: lead}
	for _, u := range lacking {
		start, subscribed := u.Due.Add(-lead), tuned.hears(u.Block)
		beingFetched := last.fetch[u.Block]
		tooLateToAsk := !asked[u.Block] && start.Before(now)
		noStreamInTime := !subscribed && start.Before(now.Add(schedule.MergeAsk))
		noRoomForBand := !subscribed && tuned.limited // on a full link a fetch needs all the time that it can get
		// The origin goes by the lead that it was last told, and never sends a block that it is no longer asked for.
		hasStarted := u.Due.Add(startedAfter - min(lead, last.lead)).Before(now)
		switch {
		case beingFetched, tooLateToAsk, noStreamInTime, noRoomForBand:
			next.fetch[u.Block] = true
		case subscribed && hasStarted:
			next.await = append(next.await, u)
		case subscribed:
			next.ask = append(next.ask, u)
		}
	}
	return next
}

// fetchInstead moves blocks that were asked for to those that are fetched, as the origin has answered.
func (r *requests) fetchInstead(blocks []video.Block) {
	for _, b := range blocks {
		i := slices.IndexFunc(r.ask, func(u send.Upcoming) bool { return u.Block == b })
		if i >= 0 {
			r.ask = slices.Delete(r.ask, i, i+1)
			r.fetch[b] = true
		}
	}
}

// awaitBegun moves the blocks that have begun to arrive from those that are asked for to those that are awaited.
func (r *requests) awaitBegun(begun func(video.Block) bool) {
	r.ask = slices.DeleteFunc(r.ask, func(u send.Upcoming) bool {
		if !begun(u.Block) {
			return false
		}
		r.await = append(r.await, u)
		return true
	})
}

// deadlines returns by when the stream is to bring each block that is asked of it.
func (r requests) deadlines() map[video.Block]time.Time {
	deadlines := make(map[video.Block]time.Time)
	for _, u := range slices.Concat(r.ask, r.await) {
		deadlines[u.Block] = u.Due.Add(askedSlack)
	}
	return deadlines
}

// wants returns the blocks that are asked for, with those that follow on from each other in one want.
func (r requests) wants(m video.Manifest, now time.Time) (wants []wire.Want) {
	for _, u := range r.ask {
		dueIn := u.Due.Sub(now) - r.lead
		followsOn := func(w wire.Want) bool {
			nextDueIn := w.DueIn.Duration() + m.Rate.Time(units.Bytes(w.To-w.From)*m.BlockSize)
			return w.To == u.Block && (nextDueIn-dueIn).Abs() < 10*time.Millisecond
		}
		if i := slices.IndexFunc(wants, followsOn); i >= 0 {
			wants[i].To++
			continue
		}
		wants = append(wants, wire.Want{
			From:  u.Block,
			To:    u.Block + 1,
			DueIn: wire.SecondsOf(dueIn.Round(time.Millisecond)),
		})
	}
	return wants
}
