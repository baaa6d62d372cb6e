// Package units defines types for sizes and rates, and parses and formats them with units: 500MB, 2GiB, 8Mbps.
package units

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Bytes is a size, or an offset in a file.
type Bytes int64

// Rate is a number of bits per second.
type Rate int64

// In returns how much data the rate carries in d, to the nearest byte.
func (r Rate) In(d time.Duration) Bytes {
	return Bytes(math.Round(min(float64(r)/8*d.Seconds(), maxValue)))
}

// Time returns how long it takes to send n bytes at the rate r.
func (r Rate) Time(n Bytes) time.Duration {
	return Seconds(float64(n) * 8 / float64(r))
}

// Seconds turns a number of seconds into a duration, saturating instead of overflowing.
func Seconds(s float64) time.Duration {
	return time.Duration(math.Round(max(-maxValue, min(s*float64(time.Second), maxValue))))
}

// maxValue is the saturation limit. It is low enough that a few such values can be added without overflowing an int64.
const maxValue = 1 << 60

func (n Bytes) String() string { return format(float64(n), "B") }
func (r Rate) String() string  { return format(float64(r), "bps") }

func format(v float64, unit string) string {
	prefixes := []string{"", "k", "M", "G", "T", "P"}
	for len(prefixes) > 1 && math.Abs(v) >= 999.5 {
		v, prefixes = v/1000, prefixes[1:]
	}
	return fmt.Sprintf("%.3g %s%s", v, prefixes[0], unit)
}

// ParseBytes parses a size such as 500MB or 2GiB. A number with no unit is in bytes.
func ParseBytes(s string) (Bytes, error) {
	n, ok := parse(s, "b", "")
	if !ok {
		return 0, fmt.Errorf("%q is not a size: write it like 500MB or 2GiB", s)
	}
	return Bytes(n), nil
}

// ParseRate parses a rate such as 8Mbps. A number with no unit is in bits per second.
func ParseRate(s string) (Rate, error) {
	n, ok := parse(s, "bps", "bit/s", "bit", "")
	// Reject "MBps": it usually means bytes per second, so reading it as bits would be wrong by a factor of eight.
	if !ok || strings.HasSuffix(s, "Bps") {
		return 0, fmt.Errorf("%q is not a rate: write it in bits, like 8Mbps or 500kbps", s)
	}
	return Rate(n), nil
}

var multipliers = map[string]float64{
	"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "p": 1e15,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40, "pi": 1 << 50,
}

func parse(s string, spellings ...string) (int64, bool) {
	s = strings.ToLower(strings.TrimSpace(s))
	suffix := strings.TrimLeft(s, "0123456789.")
	number, err := strconv.ParseFloat(s[:len(s)-len(suffix)], 64)
	if err != nil {
		return 0, false
	}
	for _, unit := range spellings {
		prefix, found := strings.CutSuffix(strings.TrimSpace(suffix), unit)
		if m, known := multipliers[prefix]; found && known && number*m <= maxValue {
			return int64(math.Round(number * m)), true
		}
	}
	return 0, false
}

// Clock formats a play time as a player does, such as 1:02:03 or 2:03.
func Clock(d time.Duration) string {
	s := int(d.Seconds())
	if s < 3600 {
		return fmt.Sprintf("%d:%02d", s/60, s%60)
	}
	return fmt.Sprintf("%d:%02d:%02d", s/3600, s/60%60, s%60)
}
