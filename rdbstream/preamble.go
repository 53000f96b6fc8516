package rdbstream

import (
	"encoding/binary"
	"errors"
	"io"
	"math"
)

// ErrImporting marks a snapshot that only a Cluster node can load.
var ErrImporting = errors.New("it was taken while the shard imported slots, and would crash a standalone server")

const (
	opSlotImport = 0xF3
	opFunction   = 0xF5
	opModuleAux  = 0xF7
)

// Importing reads the start of a snapshot, and reports Header.Importing.
func Importing(r io.Reader) (bool, error) {
	var lead preamble
	for buf := make([]byte, headSize); lead.next != atKeys; {
		n, err := r.Read(buf)
		if lead.take(buf[:n]); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return false, err
		}
	}
	return lead.importing, nil
}

// field is what the preamble has next.
type field uint8

const (
	atMagic field = iota
	atOpcode
	atAuxValue
	atString
	atPackedSize
	atUnpackedSize
	atModuleID
	atModuleOpcode
	atModuleNumber
	atKeys
)

// preamble passes what precedes the keys: aux fields, modules' own data and
// functions, all of any size. A slot import is recorded right after them.
type preamble struct {
	next        field
	afterString field
	skip        uint64
	packed      uint64
	number      []byte // an unfinished length
	importing   bool
}

func (l *preamble) take(p []byte) {
	if l.next == atMagic {
		l.next, l.skip = atOpcode, magicSize
	}
	for len(p) > 0 && l.next != atKeys {
		n := 1
		switch {
		case l.skip > 0:
			n = int(min(l.skip, uint64(len(p))))
			l.skip -= uint64(n)
		case l.next == atOpcode:
			l.opcode(p[0])
		default:
			l.number = append(l.number, p[0])
			if value, whole := decodeLength(l.number); whole {
				l.length(l.number[0], value)
				l.number = l.number[:0]
			}
		}
		p = p[n:]
	}
}

func (l *preamble) opcode(op byte) {
	switch op {
	case opAux:
		l.next, l.afterString = atString, atAuxValue
	case opFunction:
		l.next, l.afterString = atString, atOpcode
	case opModuleAux:
		l.next = atModuleID
	default:
		// Redis gives this number another meaning, but only among the keys.
		l.next, l.importing = atKeys, op == opSlotImport
	}
}

// length takes a whole length, whose first byte tells a coded string from a plain one.
func (l *preamble) length(first byte, value uint64) {
	const coded, lzf = 0xC0, 0xC3
	switch l.next {
	case atString:
		switch {
		case first < coded:
			l.endString(value)
		case first < lzf:
			l.endString(1 << (first - coded))
		case first == lzf:
			l.next = atPackedSize
		default:
			l.next = atKeys
		}
	case atPackedSize:
		l.next, l.packed = atUnpackedSize, value
	case atUnpackedSize:
		l.endString(l.packed)
	case atModuleID, atModuleNumber:
		l.next = atModuleOpcode
	case atModuleOpcode:
		l.moduleOpcode(value)
	}
}

func (l *preamble) endString(size uint64) {
	if l.skip, l.next = size, l.afterString; l.next == atAuxValue {
		l.next, l.afterString = atString, atOpcode
	}
}

func (l *preamble) moduleOpcode(op uint64) {
	const end, signed, unsigned, float, double, text = 0, 1, 2, 3, 4, 5
	switch op {
	case end:
		l.next = atOpcode
	case signed, unsigned:
		l.next = atModuleNumber
	case float:
		l.skip = 4
	case double:
		l.skip = 8
	case text:
		l.next, l.afterString = atString, atModuleOpcode
	default:
		l.next = atKeys
	}
}

// decodeLength reports whether p is a whole length. What is none reads as the largest.
func decodeLength(p []byte) (n uint64, whole bool) {
	const wide32, wide64 = 0x80, 0x81
	switch first := p[0]; {
	case first>>6 == 0:
		return uint64(first), true
	case first>>6 == 1 && len(p) == 2:
		return uint64(first&0x3F)<<8 | uint64(p[1]), true
	case first == wide32 && len(p) == 5:
		return uint64(binary.BigEndian.Uint32(p[1:])), true
	case first == wide64 && len(p) == 9:
		return binary.BigEndian.Uint64(p[1:]), true
	}
	return math.MaxUint64, p[0] > wide64
}
