// Package replstream speaks the Redis replication protocol: both halves of the
// handshake, and the framing of the command stream. It knows nothing of files.
package replstream

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"strings"
)

// Offset is the number of the last stream byte held, as in master_repl_offset
// and REPLCONF ACK. Every range in psyncd is (from, to]: it holds to-from bytes.
type Offset int64

// Next is the number of the first byte not held. Redis counts this way in
// PSYNC, second_repl_offset and repl_backlog_first_byte_offset.
func (o Offset) Next() int64 { return int64(o) + 1 }

// Before is the inverse of Next.
func Before(next int64) Offset { return Offset(next - 1) }

// Add returns the offset n bytes further on.
func (o Offset) Add(n int) Offset { return o + Offset(n) }

// maxOffset keeps arithmetic on a peer's offsets far from overflow.
const maxOffset = 1 << 62

// ID is a replication id in lower case. The empty ID stands for "none".
type ID string

const idLength = 40

// ParseID checks and normalises a replication id.
func ParseID(s string) (ID, error) {
	if _, err := hex.DecodeString(s); err != nil || len(s) != idLength {
		return "", fmt.Errorf("replication id %.50q is not %d hexadecimal digits", s, idLength)
	}
	return ID(strings.ToLower(s)), nil
}

// NewID returns a random id.
func NewID() ID {
	var b [idLength / 2]byte
	_, _ = rand.Read(b[:]) // documented never to fail
	return ID(hex.EncodeToString(b[:]))
}

// Position is a point in a replication history. The zero Position is "no data".
type Position struct {
	ID     ID     `json:"id"`
	Offset Offset `json:"offset"`
}
