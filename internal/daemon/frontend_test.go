package daemon

import (
	"net/http"
	"testing"

	"patchcast/internal/wire"
)

func TestTheViewerIsTheLastHopThatIsNoFrontEnd(t *testing.T) {
	trusted, err := ParseRanges("10.0.0.5, 10.1.0.0/24")
	if err != nil {
		t.Fatal(err)
	}
	for hops, want := range map[string]string{
		"":                            "10.9.9.9",
		"10.2.0.7":                    "10.2.0.7",
		"1.2.3.4, 10.2.0.7, 10.1.0.3": "10.2.0.7",
		"10.2.0.7:4711,10.0.0.5":      "10.2.0.7",
		"[2001:db8::7]":               "2001:db8::7",
		"::ffff:10.2.0.7":             "10.2.0.7",
		"127.0.0.1":                   "127.0.0.1",
		"10.2.0.7, unknown":           "invalid IP",
	} {
		r := &http.Request{Header: http.Header{"X-Forwarded-For": {hops}, wire.FromHeader: {"10.9.9.9"}}}
		if got := frontEnds(trusted).viewerOf(r); got.String() != want {
			t.Errorf("%q gives %v; want %s", hops, got, want)
		}
	}
}
