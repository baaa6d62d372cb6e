package admission

import (
	"context"

	"patchcast/internal/daemon"
	"patchcast/internal/send"
)

// alone is the kind of viewing for a viewer who shares no stream, and fetches the whole video by unicast.
type alone struct{ site }

func (a alone) plan(_ context.Context, v Viewer, _ *undoStack) (plan, error) {
	open := func() (grant daemon.Grant, _ error) {
		if v.NoPath != nil {
			grant = send.NoPath(v.NoPath)
		}
		grant.Lease.SetReserve(v.Request.ReserveFor(v.Video))
		return grant, nil
	}
	return plan{head: headIfCapped, open: open}, nil
}
