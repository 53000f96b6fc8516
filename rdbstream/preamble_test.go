package rdbstream

import (
	"bufio"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestSlotImportIsFoundBehindAnyPreamble(t *testing.T) {
	const end = "\xff\x00\x00\x00\x00\x00\x00\x00\x00"
	// Every value is full of the opcode, so that a wrong step shows.
	large := "\x80\x00\x01\x00\x00" + strings.Repeat("\xf3", 1<<16)
	all := ""
	leads := map[string]string{
		"nothing":   "",
		"aux":       "\xfa\x01\xf3\x02\xf3\xf3\xfa\x00\xc0\xf3\xfa\x01a\xc1\xf3\xf3\xfa\x01b\xc2\xf3\xf3\xf3\xf3",
		"functions": "\xf5" + large + "\xf5\xc3\x03\x40\xf3\xf3\xf3\xf3\xf5\x41\x00" + strings.Repeat("\xf3", 256),
		"module": "\xf7\x81" + strings.Repeat("\xf3", 8) + "\x02\x01\x01\x40\xf3\x03\xf3\xf3\xf3\xf3\x04" +
			strings.Repeat("\xf3", 8) + "\x05" + large + "\x00",
	}
	for _, lead := range leads {
		all += lead
	}
	leads["all"] = all
	for name, lead := range leads {
		for rest, want := range map[string]bool{"\xf3\x01n\x01\x05\x05\xfe\x00": true, "\xfe\x00\xf3\x01": false, "": false} {
			rdb := "VALKEY080" + lead + rest + end
			if got, err := Importing(iotest.OneByteReader(strings.NewReader(rdb))); got != want || err != nil {
				t.Errorf("%s before %q: importing is %t, %v", name, rest, got, err)
			}
			for _, refuse := range []bool{false, true} {
				transfer, err := Open(bufio.NewReader(strings.NewReader(LengthLine(int64(len(rdb))) + rdb)))
				if err != nil {
					t.Fatal(err)
				}
				transfer.RefuseImport = refuse
				_, err = transfer.WriteTo(io.Discard)
				if errors.Is(err, ErrImporting) != (refuse && want) || !refuse && transfer.Header().Importing != want {
					t.Errorf("%s before %q, refusing %t: %+v, %v", name, rest, refuse, transfer.Header(), err)
				}
			}
		}
	}
}
