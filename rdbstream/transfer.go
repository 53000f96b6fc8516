// Package rdbstream moves snapshots: it undoes both framings of a transfer and
// checks the header and the checksum on the way. Values stay opaque, so every
// RDB version passes.
package rdbstream

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
)

// ErrCorrupt marks bytes that are not a whole, undamaged snapshot.
var ErrCorrupt = errors.New("corrupt snapshot")

const (
	markSize = 40
	headSize = 4096
)

// Transfer is one snapshot on its way in. It reads not a byte past the
// snapshot's end, so the stream can follow on the same reader.
type Transfer struct {
	// Size is the announced length, or 0 with EOF framing.
	Size int64
	// RefuseImport has WriteTo fail with ErrImporting as soon as that shows.
	RefuseImport bool

	r    *bufio.Reader
	mark []byte // nil with length framing

	seen int64
	lead preamble
	head []byte                 // the first bytes
	tail [1 + checksumSize]byte // the last bytes: the EOF opcode and the checksum
	crc  uint64                 // of all but the last checksumSize bytes
}

// Open skips keepalive newlines and reads the line that starts a transfer.
func Open(r *bufio.Reader) (*Transfer, error) {
	for {
		line, err := r.ReadSlice('\n')
		if err != nil {
			return nil, fmt.Errorf("awaiting the snapshot: %w", err)
		}
		if line = bytes.TrimRight(line, "\r\n"); len(line) == 0 {
			continue
		}
		if mark, ok := bytes.CutPrefix(line, []byte("$EOF:")); ok && len(mark) == markSize {
			return &Transfer{r: r, mark: bytes.Clone(mark)}, nil
		}
		size, err := strconv.ParseInt(string(line[1:]), 10, 64)
		if line[0] != '$' || err != nil || size <= 0 {
			return nil, fmt.Errorf("awaiting the snapshot: got %.100q", line)
		}
		return &Transfer{r: r, Size: size}, nil
	}
}

// WriteTo copies the snapshot to w. Only a nil error says that it is whole and
// that its checksum, unless zero, is right.
func (t *Transfer) WriteTo(w io.Writer) (int64, error) {
	for {
		chunk, last, err := t.peek()
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return t.seen, fmt.Errorf("snapshot cut after %d bytes: %w", t.seen, err)
		}
		if err := t.observe(chunk); err != nil {
			return t.seen, err
		}
		if _, err := w.Write(chunk); err != nil {
			return t.seen, err
		}
		_, _ = t.r.Discard(len(chunk)) // just peeked
		if last {
			_, _ = t.r.Discard(len(t.mark))
			return t.seen, t.verify()
		}
	}
}

// Header is valid once WriteTo has succeeded.
func (t *Transfer) Header() Header {
	if len(t.head) < magicSize {
		return Header{}
	}
	h := parseHeader(t.head)
	h.Importing = t.lead.importing
	return h
}

// peek returns the buffered bytes that surely belong to the snapshot.
func (t *Transfer) peek() (chunk []byte, last bool, err error) {
	if _, err := t.r.Peek(max(len(t.mark), 1)); err != nil {
		return nil, false, err
	}
	chunk, _ = t.r.Peek(t.r.Buffered())
	if t.mark == nil {
		left := t.Size - t.seen
		return chunk[:min(left, int64(len(chunk)))], left <= int64(len(chunk)), nil
	}
	if i := bytes.Index(chunk, t.mark); i >= 0 {
		return chunk[:i], true, nil
	}
	return chunk[:len(chunk)-markSize+1], false, nil
}

func (t *Transfer) observe(p []byte) error {
	// The checksum lags by its own size, since any bytes may prove the last.
	held := t.tail[len(t.tail)-int(min(t.seen, checksumSize)):]
	if ready := len(held) + len(p) - checksumSize; ready > 0 {
		n := min(ready, len(held))
		t.crc = updateCRC(updateCRC(t.crc, held[:n]), p[:ready-n])
	}
	n := min(len(p), len(t.tail))
	copy(t.tail[:], t.tail[n:])
	copy(t.tail[len(t.tail)-n:], p[len(p)-n:])

	if t.lead.take(p); t.lead.importing && t.RefuseImport {
		return ErrImporting
	}
	t.head = append(t.head, p[:min(len(p), headSize-len(t.head))]...)
	before := t.seen
	if t.seen += int64(len(p)); before < magicSize && t.seen >= magicSize {
		_, err := parseMagic(t.head[:magicSize])
		return err
	}
	return nil
}

func (t *Transfer) verify() error {
	if t.seen <= magicSize {
		return fmt.Errorf("%w: only %d bytes", ErrCorrupt, t.seen)
	}
	version, _ := parseMagic(t.head[:magicSize]) // observe checked it
	if version < firstChecksummed && t.tail[checksumSize] == opEOF {
		return nil
	}
	if version < firstChecksummed || t.tail[0] != opEOF {
		return fmt.Errorf("%w: its %d bytes do not end as an RDB does", ErrCorrupt, t.seen)
	}
	if stored := binary.LittleEndian.Uint64(t.tail[1:]); stored != 0 && stored != t.crc {
		return fmt.Errorf("%w: its checksum says %016x, its bytes give %016x", ErrCorrupt, stored, t.crc)
	}
	return nil
}

// LengthLine starts a transfer with length framing, which every replica takes
// and which lets the stream follow at once.
func LengthLine(size int64) string { return "$" + strconv.FormatInt(size, 10) + "\r\n" }

// Empty returns a snapshot without keys that any server can read.
func Empty() []byte {
	rdb := append([]byte("REDIS0006"), opEOF)
	return binary.LittleEndian.AppendUint64(rdb, updateCRC(0, rdb))
}
