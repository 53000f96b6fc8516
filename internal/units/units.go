// Package units reads and writes sizes and durations as operators spell them.
package units

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strings"
	"time"
)

// As in redis.conf, "m" is a power of ten and "mb" a power of two.
var sizeUnits = map[string]int64{
	"": 1, "b": 1,
	"k": 1e3, "kb": 1 << 10, "ki": 1 << 10, "kib": 1 << 10,
	"m": 1e6, "mb": 1 << 20, "mi": 1 << 20, "mib": 1 << 20,
	"g": 1e9, "gb": 1 << 30, "gi": 1 << 30, "gib": 1 << 30,
	"t": 1e12, "tb": 1 << 40, "ti": 1 << 40, "tib": 1 << 40,
}

var (
	sizePattern   = regexp.MustCompile(`^(\d+(?:\.\d+)?)([a-z]*)$`)
	numberPattern = regexp.MustCompile(`^\d+(?:\.\d+)?$`)
	daysPattern   = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(.*)$`)
	numberAndUnit = regexp.MustCompile(`(\d)[\s\p{Zs}]+([a-z])`)
	unitAndNumber = regexp.MustCompile(`([a-z])[\s\p{Zs}]+(\d)`)
	errComma      = errors.New("a comma is ambiguous: write fractions with a point, and no thousands separator")
)

// normalize drops case and the spaces round a unit, but not those within a number.
func normalize(s string) string {
	s = strings.ToLower(strings.TrimSpace(s))
	return unitAndNumber.ReplaceAllString(numberAndUnit.ReplaceAllString(s, "$1$2"), "$1$2")
}

// ParseSize reads a number of bytes such as 64mb, 1.5GB or 64MiB. Errors do not quote s.
func ParseSize(s string) (int64, error) {
	if strings.Contains(s, ",") {
		return 0, errComma
	}
	m := sizePattern.FindStringSubmatch(normalize(s))
	if m == nil || sizeUnits[m[2]] == 0 {
		return 0, errors.New("want a size such as 64mb, 1gb or 64MiB")
	}
	unit := sizeUnits[m[2]]
	if unit == 1 && strings.Contains(m[1], ".") {
		return 0, errors.New("a size with a fraction needs a unit, as in 1.5gb")
	}
	n, _ := new(big.Rat).SetString(m[1]) // the pattern admits only valid numbers
	n.Mul(n, new(big.Rat).SetInt64(unit))
	whole := new(big.Int).Quo(n.Num(), n.Denom())
	if !whole.IsInt64() {
		return 0, errors.New("the size is too large")
	}
	return whole.Int64(), nil
}

// FormatSize writes a number of bytes for people, as in "1.5 MiB".
func FormatSize(n int64) string {
	if n > -1024 && n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	value, prefixes := float64(n)/1024, "KMGTPE"
	for math.Abs(value) >= 1023.95 {
		value, prefixes = value/1024, prefixes[1:]
	}
	return fmt.Sprintf("%.1f %ciB", value, prefixes[0])
}

// ParseDuration reads seconds (60), a Go duration (1m30s) or one that starts
// with days (7d, 1d12h). Errors do not quote s.
func ParseDuration(s string) (time.Duration, error) {
	if strings.Contains(s, ",") {
		return 0, errComma
	}
	s = normalize(s)
	if numberPattern.MatchString(s) {
		s += "s"
	}
	days := "0"
	if m := daysPattern.FindStringSubmatch(s); m != nil {
		days, s = m[1], "0s"+m[2]
	}
	hourPerDay, errDays := time.ParseDuration(days + "h")
	rest, errRest := time.ParseDuration(s)
	if errDays != nil || errRest != nil || rest < 0 || hourPerDay > (math.MaxInt64-rest)/24 {
		return 0, errors.New("want seconds or a duration such as 60s, 5m, 12h or 7d")
	}
	return 24*hourPerDay + rest, nil
}
