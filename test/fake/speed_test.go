package fake

import (
	"bytes"
	"fmt"
	"io"
	"testing"
	"time"

	"patchcast/client"
)

// playAt reads the video at the given speed, like a player with a small buffer. It returns the total seconds taken, and
// the seconds spent stalled.
func (w *world) playAt(viewing *client.Viewing, speed float64) (took, frozen float64) {
	began, want := time.Now(), w.files["v"]
	frame := make([]byte, at(0.04))
	for len(want) > 0 {
		asked := time.Now()
		n, err := io.ReadFull(viewing, frame[:min(len(frame), len(want))])
		if err != nil || !bytes.Equal(frame[:n], want[:n]) {
			w.Errorf("%d bytes from the end: wrong bytes, or %v", len(want), err)
			break
		}
		if len(want) < len(w.files["v"]) {
			frozen += time.Since(asked).Seconds()
		}
		want = want[n:]
		time.Sleep(seconds(0.04 / speed))
	}
	return time.Since(began).Seconds(), frozen
}

func (w *world) serveLecture() *site {
	w.addVideo("v", 60)
	w.config.Prefix, w.config.Threshold = new(5*time.Second), new(10*time.Second)
	w.startOrigin()
	return w.site("a", withMemory)
}

func TestAPlayerThatPlaysFastDoesNotFreeze(t *testing.T) {
	for _, speed := range []float64{1.5, 2, 3} {
		for _, tells := range []bool{true, false} {
			t.Run(fmt.Sprint(speed, " told ", tells), func(t *testing.T) {
				eachScheme(t, func(w *world) {
					viewing := w.serveLecture().play(client.Options{})
					if tells {
						viewing.SetSpeed(speed)
					}
					took, frozen := w.playAt(viewing, speed)
					if took > 60/speed+2 || tells && (frozen > 0.1 || viewing.Report().Stalls > 0) {
						w.Errorf("took %.1f s, frozen for %.1f s: %+v", took, frozen, viewing.Report())
					}
				})
			})
		}
	}
}

func TestAPlayerAtTheNormalSpeedStillShares(t *testing.T) {
	eachScheme(t, func(w *world) {
		viewing := w.serveLecture().play(client.Options{})
		_, frozen := w.playAt(viewing, 1)
		if r := viewing.Report(); frozen > 0 || inSeconds(r.MulticastBytes) < 57 {
			w.Errorf("frozen for %.1f s: %+v", frozen, r)
		}
	})
}

func TestAFastViewerSharesTheStreamThatItOvertakes(t *testing.T) {
	eachPatching(t, func(w *world) {
		a := w.serveLecture()
		first := a.watch("v", 0)
		time.Sleep(9 * time.Second)
		fast := a.play(client.Options{})
		fast.SetSpeed(2)
		w.playAt(fast, 2)
		w.smooth(first)
		// The stream starts 9 s ahead, so a viewer at double speed overtakes it after 9 s.
		w.between("seconds by multicast", inSeconds(fast.Report().MulticastBytes), 7, 12)
	})
}

func TestTheReportCountsTheStallsThatAFastViewerSaw(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.serveLecture()
		viewing := a.play(client.Options{})
		viewing.SetSpeed(0)
		time.Sleep(8 * time.Second)
		a.stop() // a paused viewer does not notice this outage
		time.Sleep(3 * time.Second)
		a.start()
		viewing.SetSpeed(1)
		time.Sleep(3 * time.Second)
		if r := viewing.Report(); r.Stalls > 0 {
			w.Errorf("a paused viewer stalled: %+v", r)
		}

		slow := a.play(client.Options{MaxBitsPerSecond: int64(rate) * 13 / 10})
		slow.SetSpeed(2)
		if _, frozen := w.playAt(slow, 2); frozen < 5 || slow.Report().Stalls == 0 {
			w.Errorf("frozen for %.1f s: %+v", frozen, slow.Report())
		}
	})
}
