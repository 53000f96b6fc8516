package restore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"time"
)

const (
	// loadTime is how soon an export is taken to be loaded.
	loadTime = 10 * time.Minute
	// In a snapshot, this byte comes before a key's expiry, which is 8 bytes of Unix milliseconds.
	expiryOpcode = 0xfc
	expiryRecord = 1 + 8
	// millisDigits is the length of a Unix time in milliseconds.
	millisDigits = 13
)

// expiries counts the expiry times in an export that will have passed when it is loaded.
type expiries struct {
	// The times in (point, now] are passed, and those in the loadTime after them are near.
	point, now   int64
	passed, near int64

	tail []byte // the snapshot's last bytes, for a record that two pieces share
	// word is the start of the current argument, and afterPXAT says what came before it.
	word      []byte
	afterPXAT bool
}

func newExpiries(point, now time.Time) expiries {
	return expiries{point: point.UnixMilli(), now: now.UnixMilli()}
}

func (e *expiries) count(at int64) {
	switch {
	case at <= e.point:
	case at <= e.now:
		e.passed++
	case at <= e.now+loadTime.Milliseconds():
		e.near++
	}
}

// scanSnapshot takes the next piece of a snapshot. It looks for the opcode and
// a time in range, which other bytes hardly ever are, so values stay opaque.
func (e *expiries) scanSnapshot(piece []byte) {
	const carried = expiryRecord - 1
	e.tail = append(e.tail, piece[:min(len(piece), carried)]...)
	e.scanRecords(e.tail)
	e.scanRecords(piece)
	if len(piece) < carried {
		piece = e.tail
	}
	e.tail = append(e.tail[:0], piece[max(len(piece)-carried, 0):]...)
}

func (e *expiries) scanRecords(data []byte) {
	for {
		i := bytes.IndexByte(data, expiryOpcode)
		if i < 0 || len(data)-i < expiryRecord {
			return
		}
		data = data[i+1:]
		e.count(int64(binary.LittleEndian.Uint64(data)))
	}
}

// scanArg takes the next piece of a command's argument, and endArg follows the last.
func (e *expiries) scanArg(piece []byte) {
	e.word = append(e.word, piece[:min(len(piece), millisDigits+1-len(e.word))]...)
}

// endArg is told the command's name in upper case, and the argument's number.
func (e *expiries) endArg(command []byte, n int64) {
	isTime := e.afterPXAT
	switch string(command) {
	case "PEXPIREAT", "HPEXPIREAT", "RESTORE":
		isTime = n == 2
	}
	if isTime {
		if at, ok := parseLength(e.word); ok {
			e.count(at)
		}
	}
	e.word, e.afterPXAT = e.word[:0], bytes.EqualFold(e.word, []byte("PXAT"))
}

// warning is nil if no key is at risk. The counts are upper bounds, since a later command may have saved or deleted a key.
func (e *expiries) warning() error {
	const effect = "a server drops them as it loads the file. To keep one, first append a PERSIST of it to the file"
	switch {
	case e.passed > 0:
		age := (time.Duration(e.now-e.point) * time.Millisecond).Round(time.Second)
		return fmt.Errorf("keys may have expired in the %s since that point (up to %d, and %d more within %s); %s", age, e.passed, e.near, loadTime, effect)
	case e.near > 0:
		return fmt.Errorf("keys may have expired by the time you load it (up to %d within %s); %s", e.near, loadTime, effect)
	}
	return nil
}
