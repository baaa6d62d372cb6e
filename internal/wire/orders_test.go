package wire

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestOrdersComeToTheSameWhateverTheirSequence(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		var all Orders
		for range 30 {
			o := Order{Verb: []Verb{Pin, Unpin, Withdraw, Restore}[random.IntN(4)], ID: fmt.Sprint(random.IntN(3)), Given: random.Int64N(20)}
			if o.Verb.IsAboutPins() {
				o.Site = []string{"", "north", "south"}[random.IntN(3)]
			}
			all = append(all, o)
		}
		var byOnes Orders
		for _, i := range random.Perm(len(all)) {
			byOnes = byOnes.Merge(all[i : i+1])
		}
		if atOnce := all.Merge(nil); !slices.Equal(byOnes, atOnce) {
			t.Fatalf("seed %d: %v against %v", seed, byOnes, atOnce)
		}
	}
}

func TestHoursAsPeopleWriteThem(t *testing.T) {
	at := time.Date(2027, 1, 1, 5, 30, 0, 0, time.UTC)
	for hours, want := range map[Hours]string{
		"": "true", "22:00-06:00": "true", "22-6": "true", "22:00 – 05:30": "false", "5:30-24:00": "true", "9-17": "false",
		"22:00": "error", "6-6": "error", "25-3": "error", "1-2-3": "error", "10pm-6am": "error",
	} {
		includes, err := hours.Include(at)
		if got := fmt.Sprint(includes); err == nil && got != want || err != nil && want != "error" {
			t.Errorf("%q: %v, %v", hours, includes, err)
		}
	}
}
