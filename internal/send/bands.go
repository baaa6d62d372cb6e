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

// describeBands leaves out the groups if the bands have none yet. The caller holds mu.
func (mg *Merger) describeBands() (bands []wire.Band) {
	edges := mg.scheduler.Bands()
	for i := range edges.Len() {
		band := wire.Band{From: edges[i]}
		if mg.bands != nil {
			band.Group, band.SSRC, band.Key = mg.bands[i].group.addr, mg.bands[i].SSRC(), mg.bands[i].Key()
		}
		bands = append(bands, band)
	}
	return bands
}
