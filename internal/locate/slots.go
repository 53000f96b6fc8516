package locate

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Slots are ranges of hash slots, each its first and its last.
type Slots [][2]int

// parseSlots skips the bracketed entries of slots in migration, which do not parse.
func parseSlots(ranges []string) (slots Slots) {
	for _, r := range ranges {
		first, last, isRange := strings.Cut(r, "-")
		if !isRange {
			last = first
		}
		lo, errLo := strconv.ParseUint(first, 10, 14)
		hi, errHi := strconv.ParseUint(last, 10, 14)
		if errLo == nil && errHi == nil && lo <= hi {
			slots = append(slots, [2]int{int(lo), int(hi)})
		}
	}
	slices.SortFunc(slots, func(a, b [2]int) int { return a[0] - b[0] })
	return slots
}

// String is like "0-99,200", or "none".
func (s Slots) String() string {
	if len(s) == 0 {
		return "none"
	}
	parts := make([]string, len(s))
	for i, r := range s {
		if parts[i] = strconv.Itoa(r[0]); r[1] > r[0] {
			parts[i] = fmt.Sprintf("%d-%d", r[0], r[1])
		}
	}
	return strings.Join(parts, ",")
}

func (s Slots) has(slot int) bool { return s.shared(Slots{{slot, slot}}) > 0 }

func (s Slots) count() int { return s.shared(s) }

// shared counts the slots that are in both.
func (s Slots) shared(other Slots) (n int) {
	for len(s) > 0 && len(other) > 0 {
		n += max(min(s[0][1], other[0][1])-max(s[0][0], other[0][0])+1, 0)
		if s[0][1] < other[0][1] {
			s = s[1:]
		} else {
			other = other[1:]
		}
	}
	return n
}
