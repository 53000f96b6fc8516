package restore

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

func TestExpiriesAreCountedOnceHoweverTheBytesAreCut(t *testing.T) {
	point := time.UnixMilli(1_800_000_000_000)
	now := point.Add(time.Hour)
	times := []time.Time{point.Add(-time.Second), point.Add(time.Second), now, now.Add(time.Minute), now.Add(time.Hour)}
	var snapshot []byte
	var commands [][]string
	for _, at := range times {
		snapshot = binary.LittleEndian.AppendUint64(append(snapshot, 0xfc, 'x', expiryOpcode), uint64(at.UnixMilli()))
		ms := strconv.FormatInt(at.UnixMilli(), 10)
		commands = append(commands, []string{"SET", "k", ms, "PXAT", ms}, []string{"PEXPIREAT", ms, ms}, []string{"SET", "k", ms})
	}
	for size := 1; size <= len(snapshot); size++ {
		e := newExpiries(point, now)
		for piece := range slices.Chunk(snapshot, size) {
			e.scanSnapshot(piece)
		}
		for _, command := range commands {
			for n, arg := range command[1:] {
				for piece := range slices.Chunk([]byte(arg), size) {
					e.scanArg(piece)
				}
				e.endArg([]byte(command[0]), int64(n+1))
			}
		}
		if err := e.warning(); err == nil || !strings.Contains(err.Error(), "1h0m0s since that point (up to 6, and 3 more") {
			t.Errorf("in pieces of %d: %v", size, err)
		}
	}
}
