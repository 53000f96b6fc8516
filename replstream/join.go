package replstream

import (
	"bytes"
	"strconv"
)

// UnknownDB is the selected database of a stream that was joined midway, until
// a SELECT or a snapshot tells.
const UnknownDB = -1

// Assume tells a Scanner that has met no SELECT which database is selected.
func (s *Scanner) Assume(db int) {
	if s.unitDB == UnknownDB {
		s.unitDB = db
	}
	if s.db == UnknownDB {
		s.db = db
	}
}

// FirstBoundary finds where units can be read from in a piece of stream that
// begins anywhere and ends at a unit boundary. That is len(p) at the worst.
//
// A place counts only if commands follow from it, without a byte between them,
// to the very end. What looks like a command inside a value fails at that value's end.
func FirstBoundary(p []byte) int {
	// Values that are full of commands could make the search quadratic.
	for at, work := 0, 0; at < len(p) && work < 16*len(p); {
		first, reached := followCommands(p, at)
		if reached == len(p) {
			if first == at && at > 0 {
				// An argument such as "*1" and those after it read as one more command.
				_, end := commandAt(p, at)
				first, _ = followCommands(p, end)
			}
			return first
		}
		next := bytes.Index(p[at:], []byte("\n*"))
		if next < 0 {
			break
		}
		at, work = at+next+1, work+reached-at
	}
	return len(p)
}

// followCommands returns how far whole commands lead from at. First is at or,
// if that lies inside a transaction, the transaction's end.
func followCommands(p []byte, at int) (first, reached int) {
	first, inMulti := at, false
	for at < len(p) {
		name, end := commandAt(p, at)
		switch {
		case end < 0:
			return first, at
		case bytes.EqualFold(name, []byte("MULTI")):
			inMulti = true
		case bytes.EqualFold(name, []byte("EXEC")), bytes.EqualFold(name, []byte("DISCARD")):
			if !inMulti {
				first = end
			}
			inMulti = false
		}
		at = end
	}
	return first, at
}

// commandAt returns a negative end unless a whole multibulk command starts at p[at].
func commandAt(p []byte, at int) (name []byte, end int) {
	args, at := lengthAt(p, at, '*')
	if args <= 0 {
		return nil, -1
	}
	for arg := range args {
		size, from := lengthAt(p, at, '$')
		if size < 0 || !bytes.HasPrefix(p[from+size:], []byte("\r\n")) {
			return nil, -1
		}
		if at = from + size + 2; arg == 0 {
			name = p[from : from+size]
		}
	}
	return name, at
}

// lengthAt reads a line such as "$5". It returns -1 for another, or for a length past p's end.
func lengthAt(p []byte, at int, kind byte) (n, next int) {
	const longestLine = 16
	line, _, whole := bytes.Cut(p[at:min(at+longestLine, len(p))], []byte("\r\n"))
	if !whole || len(line) < 2 || line[0] != kind {
		return -1, at
	}
	next = at + len(line) + 2
	length, err := strconv.ParseUint(string(line[1:]), 10, 31)
	if err != nil || int(length) > len(p)-next {
		return -1, at
	}
	return int(length), next
}
