package send

import (
	"patchcast/internal/schedule"
	"patchcast/internal/wire"
)

// startBands gives each band a group and a stream, unless they have those. The caller holds mu.
func (mg *Merger) startBands() error {
	var bands []*Stream
	for range int(mg.scheduler.Bands().Len()) - len(mg.bands) {
		group := mg.whole.group.sender.NewGroup()
		stream, err := group.start(mg.video, schedule.Stream{}, nil, group.Close)
		if err != nil {
			group.Close()
			stopAll(bands)
			return err
		}
		bands = append(bands, stream)
	}
	mg.bands = append(mg.bands, bands...)
	return nil
}

func (mg *Merger) stopBands() {
	mg.mu.Lock()
	defer mg.mu.Unlock()
	stopAll(mg.bands)
}

func stopAll(streams []*Stream) {
	for _, stream := range streams {
		stream.Stop()
	}
}

// describeBands is called with mu held.
func (mg *Merger) describeBands() (bands []wire.Band) {
	for i, stream := range mg.bands {
		bands = append(bands, wire.Band{
			From:  mg.scheduler.Bands()[i],
			Group: stream.group.addr,
			SSRC:  stream.SSRC(),
			Key:   stream.Key(),
		})
	}
	return bands
}
