package rdbstream

import "encoding/binary"

// Redis's CRC-64 (Jones, reflected) starts at zero and has no final XOR. The
// standard library would rebuild its tables for this polynomial on every call.
const polynomial = 0x95AC9329AC4BC9B5

var crcTables = func() (t [8][256]uint64) {
	for i := range t[0] {
		crc := uint64(i)
		for range 8 {
			crc = crc>>1 ^ (crc&1)*polynomial
		}
		t[0][i] = crc
	}
	for i := range t[0] {
		for j := 1; j < len(t); j++ {
			t[j][i] = t[0][byte(t[j-1][i])] ^ t[j-1][i]>>8
		}
	}
	return t
}()

func updateCRC(crc uint64, p []byte) uint64 {
	t := &crcTables
	for ; len(p) >= 8; p = p[8:] {
		crc ^= binary.LittleEndian.Uint64(p)
		crc = t[7][byte(crc)] ^ t[6][byte(crc>>8)] ^ t[5][byte(crc>>16)] ^ t[4][byte(crc>>24)] ^
			t[3][byte(crc>>32)] ^ t[2][byte(crc>>40)] ^ t[1][byte(crc>>48)] ^ t[0][byte(crc>>56)]
	}
	for _, b := range p {
		crc = t[0][byte(crc)^b] ^ crc>>8
	}
	return crc
}
