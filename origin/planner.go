package origin

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"patchcast/allocation"
	"patchcast/internal/control"
	"patchcast/internal/disk"
	"patchcast/internal/schedule/wait"
	"patchcast/internal/video"
	"patchcast/internal/video/units"
	"patchcast/internal/wire"
)

// planner runs the control loop periodically, and saves its state to disk.
type planner struct {
	*control.Loop
	path           string
	replan         time.Duration
	fixedThreshold *time.Duration
	// isFixed says that the operator has fixed the schedule. See wire.Directions.Fixed.
	isFixed bool
	log     *slog.Logger
}

// openPlanner restores the control loop from its saved state. A damaged state file is renamed and ignored, since demand
// can be measured again.
func openPlanner(config Config, fixed *control.FixedPlan, stateDir string) (*planner, error) {
	p := &planner{
		path:           filepath.Join(stateDir, "control.jsonl"),
		replan:         config.Replan,
		fixedThreshold: config.Threshold,
		isFixed: config.Threshold != nil || fixed.HasThresholds(config.Scheme) ||
			config.Scheme == allocation.Merge && fixed != nil,
		log: config.Log,
	}
	settings := control.Config{Model: config.model(), Grain: config.Grain, HalfLife: config.HalfLife, Fixed: fixed}
	saved, err := os.Open(p.path)
	if err == nil {
		p.Loop, err = control.Restore(settings, saved)
		saved.Close()
	}
	if err != nil {
		p.Loop = control.New(settings)
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return p, nil
	}
	if disk.IsUnreadable(err) {
		return nil, err
	}
	p.log.Warn("the kept demand and plan are damaged, so the origin starts cold",
		"error", err, "moved_to", p.path+".damaged")
	return p, os.Rename(p.path, p.path+".damaged")
}

// threshold returns the threshold for a cycle that a request opens now. While demand is unknown, and for a live event,
// the value is a guess and cold is true.
func (p *planner) threshold(m video.Manifest, request wire.LeaseRequest) (threshold time.Duration, cold bool) {
	if p.fixedThreshold != nil {
		return *p.fixedThreshold, false
	}
	return p.Threshold(m, request.Proxy, prefixOf(m, request))
}

// prefixOf returns how much a proxy holds from the place at which it asks for a stream.
func prefixOf(m video.Manifest, request wire.LeaseRequest) units.Bytes {
	if request.Prefix >= m.Size {
		return m.Size
	}
	return m.RoundDown(request.Prefix - request.From.Offset())
}

// run replans until ctx ends: at the usual interval, and at once when some video's demand has risen.
func (p *planner) run(ctx context.Context, meter *meter) {
	defer p.save()
	// However many videos rise, the solver then takes at most a tenth of the time.
	const restFactor = 9
	due, rested := time.Now().Add(p.replan), time.Now()
	for wait.For(ctx, min(time.Until(due), wire.ReportInterval)) {
		began := time.Now()
		isDue := !began.Before(due)
		if !isDue && (!p.IsUrgent() || began.Before(rested)) {
			continue
		}
		number := p.Number()
		p.solve(ctx)
		rested = time.Now().Add(restFactor * time.Since(began))
		if isDue {
			if cost, stream, err := p.HeldCost(ctx); err == nil {
				meter.endPeriod(cost, stream)
			}
			due = time.Now().Add(p.replan)
		}
		if isDue || p.Number() != number {
			p.save()
		}
	}
}

func (p *planner) solve(ctx context.Context) {
	began := time.Now()
	switch d, err := p.Replan(ctx, began); {
	case ctx.Err() != nil:
	case err != nil:
		p.log.Error("cannot solve a plan, so the present one stays", "error", err)
	case d.Adopted:
		p.log.Info("adopted a plan", "number", d.Number, "solver", d.Solver, "clusters", d.Clusters,
			"cost", d.Cost, "saves", d.Saves, "took", time.Since(began))
	default:
		p.log.Debug("kept the plan", "saves", d.Saves, "took", time.Since(began))
	}
}

func (p *planner) save() {
	if err := disk.WriteWith(p.path, p.Save); err != nil {
		p.log.Warn("cannot keep demand and plan in the --state folder", "error", err)
	}
}
