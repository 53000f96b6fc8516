package rdbstream

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
)

const (
	magicSize    = 9
	checksumSize = 8
	// firstChecksummed is the first RDB version that ends in a CRC.
	firstChecksummed = 5

	opAux = 0xFA
	opEOF = 0xFF
)

// Header is what the start of a snapshot says.
type Header struct {
	// Version is the magic, such as REDIS0011 or VALKEY080.
	Version string
	// DB is the database selected where the stream takes over.
	DB int
	// Empty says that nothing follows the aux fields.
	Empty bool
	// Importing says that a Valkey shard was importing slots. A standalone
	// server crashes on such a snapshot.
	Importing bool
}

func parseMagic(magic []byte) (version uint64, err error) {
	digits, ok := strings.CutPrefix(string(magic), "REDIS")
	if !ok {
		digits, ok = strings.CutPrefix(string(magic), "VALKEY")
	}
	version, err = strconv.ParseUint(digits, 10, 16)
	if !ok || err != nil {
		return 0, fmt.Errorf("%w: it starts with %q, not REDIS or VALKEY and a version", ErrCorrupt, magic)
	}
	return version, nil
}

// parseHeader reads as many leading aux fields as head holds. What it cannot
// read it leaves alone: the snapshot is the replica's to judge.
func parseHeader(head []byte) Header {
	h := Header{Version: string(head[:magicSize])}
	rest := head[magicSize:]
	for len(rest) > 0 && rest[0] == opAux {
		var key, value string
		key, rest = readString(rest[1:])
		value, rest = readString(rest)
		if db, err := strconv.ParseUint(value, 10, 31); err == nil && key == "repl-stream-db" {
			h.DB = int(db)
		}
	}
	h.Empty = len(rest) > 0 && rest[0] == opEOF
	return h
}

// readString reads an RDB string; a compressed one reads as empty. The rest is
// nil if p holds no whole string.
func readString(p []byte) (s string, rest []byte) {
	const int8Coded, int16Coded, int32Coded, lzfCoded = 0xC0, 0xC1, 0xC2, 0xC3
	switch {
	case len(p) >= 2 && p[0] == int8Coded:
		return strconv.Itoa(int(int8(p[1]))), p[2:]
	case len(p) >= 3 && p[0] == int16Coded:
		return strconv.Itoa(int(int16(binary.LittleEndian.Uint16(p[1:])))), p[3:]
	case len(p) >= 5 && p[0] == int32Coded:
		return strconv.Itoa(int(int32(binary.LittleEndian.Uint32(p[1:])))), p[5:]
	case len(p) >= 1 && p[0] == lzfCoded:
		stored, rest := readLength(p[1:])
		if _, rest = readLength(rest); stored > len(rest) {
			return "", nil
		}
		return "", rest[stored:]
	}
	size, rest := readLength(p)
	if size > len(rest) {
		return "", nil
	}
	return string(rest[:size]), rest[size:]
}

// readLength reads the 6-bit and 14-bit forms; longer strings lie past the head.
func readLength(p []byte) (n int, rest []byte) {
	switch {
	case len(p) >= 1 && p[0]>>6 == 0:
		return int(p[0]), p[1:]
	case len(p) >= 2 && p[0]>>6 == 1:
		return int(p[0]&0x3F)<<8 | int(p[1]), p[2:]
	}
	return 0, nil
}
