package admission

import (
	"context"

	"patchcast/internal/daemon"
	"patchcast/internal/send"
)

// onDemand is what merges and live events have in common: one send.Merger for each video, which all its viewers share.
type onDemand struct {
	site
	mergers *send.Mergers
	streams *streamTable[merger]
}

// merger is the state of an on-demand stream. There is none, since send.Mergers keeps it.
type merger struct{}

func newOnDemand(s site, maxGroups int) onDemand {
	return onDemand{
		site:    s,
		mergers: &send.Mergers{Sender: s.Sender, MaxGroups: maxGroups},
		streams: newStreamTable[merger](s.Link),
	}
}

// joinOrCreate adds a viewer to its video's stream.
func (d *onDemand) joinOrCreate(ctx context.Context, v Viewer, undo *undoStack) (*stream[merger], bool, error) {
	choose := func(running []*stream[merger]) *stream[merger] {
		if len(running) > 0 {
			return running[0]
		}
		return nil
	}
	return d.streams.joinOrCreate(ctx, v, choose, undo)
}

// attach makes a viewer a member of the stream's merger. If that is not running, it is started with a new relay.
func (d *onDemand) attach(
	v Viewer, s *stream[merger], newRelay send.OpenBlocks, undo *undoStack,
) (daemon.Grant, error) {
	grant, err := d.mergers.Admit(v.Path, v.Video, v.Request, newRelay)
	if err != nil {
		return daemon.Grant{}, err
	}
	undo.push(grant.Leave)
	d.streams.publish(s)
	return grant, nil
}
