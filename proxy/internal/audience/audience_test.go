package audience

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/wire"
)

func TestAViewerSwaysTheFiguresByABoundedAmount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, m := New(3), video.Manifest{ID: "a@360p", Seconds: 3600}
		for i := range 100 {
			claim := wire.Spent{Watched: 1e300, Stalled: 1e300}
			_, err := c.Attend(m, wire.Presence{Viewer: fmt.Sprint(i % 10), Doing: wire.Playing, Spent: claim, At: -1e300})
			if (err == nil) != (i%10 < 3) {
				t.Errorf("viewer %d is answered with %v", i%10, err)
			}
			time.Sleep(100 * time.Millisecond)
		}
		sum := c.Sums().ByID["a"]
		if sum.Viewers != 3 || sum.Watched+sum.Stalled > 3*(maxCredit+10) || sum.Now.Watching != 3 || sum.Reached[0] != 3 {
			t.Errorf("the sum is %+v", sum)
		}
		if time.Sleep(7 * time.Second); c.Now().Watching > 0 {
			t.Error("viewers who have gone silent are still watching")
		}
	})
}
