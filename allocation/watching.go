package allocation

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
)

// Watching says how people watch a video. It goes beyond the paper, whose viewers all watch from start to end.
// docs/internals/model.md has the derivation.
type Watching struct {
	// Reach has the share of viewers who take each step of the video. Of n steps, step j begins at the share (j/n)² of
	// the video's length, so the steps are shortest at the start.
	Reach []float64
	// Restarts is how many times the mean viewer starts again in mid-video, after a seek or a long pause.
	Restarts float64
	// Unshared is the share of all that is watched which no cycle can bring, because it is played too fast.
	Unshared float64
}

// Limits on a Watching.
const (
	maxSteps    = 256
	maxRestarts = 1e4
	maxUnshared = 0.99
)

func (w *Watching) validate() error {
	if w == nil {
		return nil
	}
	if len(w.Reach) == 0 || len(w.Reach) > maxSteps {
		return fmt.Errorf("the curve of its viewers has %d steps: it must have from 1 to %d", len(w.Reach), maxSteps)
	}
	if slices.ContainsFunc(w.Reach, func(share float64) bool { return !(share >= 0 && share <= 1) }) {
		return errors.New("the share of viewers who reach a step must be from 0 to 1")
	}
	return cmp.Or(
		checkRange("restarts", w.Restarts, 0, maxRestarts),
		checkRange("the unshared share", w.Unshared, 0, maxUnshared),
	)
}

// curve is a video's Watching, with the integrals of A(x), the share of viewers who take the second x. A nil curve is
// flat, and the paper's closed forms then apply.
type curve struct {
	*Watching
	length float64
	edges  []float64 // the start of each step, followed by the length
	once   []float64 // C(x) = ∫ A from 0 to x, at each edge
	twice  []float64 // ∫ C from 0 to x, at each edge
}

func newCurve(v Video) *curve {
	w := v.Watching
	if w == nil || slices.Min(w.Reach) == 1 && w.Restarts == 0 && w.Unshared == 0 {
		return nil
	}
	c := &curve{Watching: w, length: v.Seconds, edges: []float64{0}, once: []float64{0}, twice: []float64{0}}
	for j, share := range w.Reach {
		root := float64(j+1) / float64(len(w.Reach))
		c.edges = append(c.edges, root*root*v.Seconds)
		width := c.edges[j+1] - c.edges[j]
		c.once = append(c.once, c.once[j]+share*width)
		c.twice = append(c.twice, c.twice[j]+(c.once[j]+share*width/2)*width)
	}
	return c
}

// step returns the step that has the second x, and how far into the step that is.
func (c *curve) step(x float64) (j int, into float64) {
	j = min(int(float64(len(c.Reach))*math.Sqrt(x/c.length)), len(c.Reach)-1)
	return j, x - c.edges[j]
}

// reach returns A(x).
func (c *curve) reach(x float64) float64 {
	if c == nil {
		return 1
	}
	j, _ := c.step(x)
	return c.Reach[j]
}

// watched returns C(x): how many of the first x seconds the mean viewer takes.
func (c *curve) watched(x float64) float64 {
	if c == nil {
		return x
	}
	j, into := c.step(x)
	return c.once[j] + c.Reach[j]*into
}

// watchedIntegral returns ∫ C from 0 to x.
func (c *curve) watchedIntegral(x float64) float64 {
	j, into := c.step(x)
	return c.twice[j] + (c.once[j]+c.Reach[j]*into/2)*into
}

// interpolate returns the value at the second x of an integral that is tabulated at the edges.
func (c *curve) interpolate(integral []float64, x float64) float64 {
	j, into := c.step(x)
	return integral[j] + (integral[j+1]-integral[j])*into/(c.edges[j+1]-c.edges[j])
}

// heard holds what the streams of a cycle bring, at one threshold, when viewers leave. A proxy takes the second y of
// the cycle only if it then has a viewer who has not left, and the origin sends it only if some proxy does.
type heard struct {
	multicast []float64   // the cost of the suffix up to each edge, for an opener with no prefix
	lanSent   [][]float64 // by class: the seconds up to each edge that a proxy takes, if another opened the cycle
	lans      float64     // the seconds of stream on all LANs together
	// mid is the share of each second that viewers fetch beyond their first patches: in the patches that follow
	// restarts, and because they are fast. It is multiplied by the duration of a cycle.
	mid float64
}

func (c *cycle) newHeard() *heard {
	h := &heard{multicast: make([]float64, len(c.curve.edges))}
	for range c.classes {
		h.lanSent = append(h.lanSent, make([]float64, len(c.curve.edges)))
	}
	return h
}

// tabulate fills c.heard for the threshold, by the midpoint rule over the curve's steps.
func (c *cycle) tabulate() {
	h, w, t := c.heard, c.curve, c.threshold
	h.lans = 0
	for j, opener := range w.Reach { // opener is the chance that the viewer who opened the cycle is still there
		width := w.edges[j+1] - w.edges[j]
		y := w.edges[j] + width/2
		// A viewer who came at the time u is at the second y − u. So a proxy's viewers at y are Poisson, with this mean
		// for each request a second.
		present := w.watched(y) - w.watched(y-min(y, t))

		var members, variance, shared, sharedSquares float64
		for g, class := range c.classes {
			idle := math.Exp(-class.rate * present)
			h.lanSent[g][j+1] = h.lanSent[g][j] + (1-idle)*width
			byOpener := class.share * opener * idle
			joined := 1 - idle + byOpener
			members += class.count * joined
			variance += class.count * joined * (1 - joined)
			shared += class.count * byOpener
			sharedSquares += class.count * byOpener * byOpener
		}
		variance -= shared*shared - sharedSquares // only one proxy has the opener
		anyone := 1 - (1-opener)*math.Exp(-c.total*present)
		h.multicast[j+1] = h.multicast[j] + c.groupOf(anyone, members, variance)*width
		h.lans += members * width
	}

	h.mid = w.Unshared / (1 - w.Unshared) * c.duration()
	if watched := w.watched(w.length); watched > 0 && t > 0 {
		// A viewer who restarts lands up to T behind a stream, and patches until it reaches that or stops again.
		stretch := watched / (1 + w.Restarts)
		patch := stretch * (1 + stretch/t*math.Expm1(-t/stretch))
		h.mid += w.Restarts * t * patch / watched
	}
}

// groupOf returns the mean cost of a second of multicast. anyone is the chance that the group has a member, and the
// other two are the mean and the variance of its size.
func (c *cycle) groupOf(anyone, members, variance float64) float64 {
	if c.group.fixed > 0 || anyone < negligible {
		return anyone * c.group.fixed
	}
	// E[M^α | M > 0], to the second order around the conditional mean.
	mean := members / anyone
	spread := max(0, (variance+members*members)/anyone/(mean*mean)-1)
	return anyone * math.Pow(mean, GroupExponent) * (1 - GroupExponent*(1-GroupExponent)/2*spread)
}

// curvedPatches returns the seconds that the viewers of a cycle fetch beyond a prefix, for each request a second. One
// who comes at the time u fetches the seconds before u, as far as it watches.
func (c *cycle) curvedPatches(prefix float64) float64 {
	w, t := c.curve, c.threshold
	patches := c.heard.mid * (w.watched(w.length) - w.watched(prefix))
	if t > prefix {
		patches += w.watchedIntegral(t) - w.watchedIntegral(prefix) - (t-prefix)*w.watched(prefix)
	}
	return patches
}
