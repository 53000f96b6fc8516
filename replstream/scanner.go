package replstream

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
)

// ErrBadStream marks bytes that no master sends.
var ErrBadStream = errors.New("not a replication stream")

const (
	maxArgs = 1<<31 - 1
	maxBulk = 1 << 50
	// wordSize holds the longest word or inline command that the scanner looks at.
	wordSize = 24
)

type scanState uint8

const (
	atCommand scanState = iota
	inCount             // the digits after '*'
	atCountLF
	atBulk // the '$'
	inLength
	atLengthLF
	inBulk
	atBulkCR
	atBulkLF
	inInline
)

// verb is a command that matters to framing, or that only Cluster nodes run.
type verb uint8

const (
	otherVerb verb = iota
	multiVerb
	endVerb // EXEC or DISCARD
	selectVerb
	replconfVerb
	// A command that ends as one of the following is a barrier.
	slotsVerb // TRIMSLOTS or SFLUSH
	clusterVerb
	syncSlotsVerb
)

// Scanner finds the units of a stream: whole commands outside MULTI, and whole
// transactions. It keeps no command, so any size passes in constant memory.
type Scanner struct {
	state  scanState
	number int64 // the number being read, or the bytes left of a bulk
	digits int
	args   int64 // arguments left in this command, the current one included
	arg    int64 // index of the current argument
	verb   verb

	word    [wordSize]byte // the current argument, if it is among the first three
	wordLen int            // above wordSize if it did not fit

	inMulti bool
	db      int // as selected so far
	unitDB  int // as selected at the last unit boundary
	getAck  bool

	scanned   int64 // bytes of earlier calls
	unitStart int64 // the last unit boundary, counted in the same way
	inBarrier bool
	news      ClusterNews
}

// NewScanner returns a Scanner that stands at a unit boundary with db selected.
func NewScanner(db int) *Scanner { return &Scanner{db: db, unitDB: db} }

// DB is the database selected at the last unit boundary.
func (s *Scanner) DB() int { return s.unitDB }

// TakeGetAck reports whether a REPLCONF GETACK has passed since the last call.
func (s *Scanner) TakeGetAck() bool {
	seen := s.getAck
	s.getAck = false
	return seen
}

// Scan consumes the next bytes of the stream. It returns the length of the
// longest prefix of p that ends at a unit boundary, or 0 if p holds none. That
// prefix is good even with an error; the Scanner is not.
func (s *Scanner) Scan(p []byte) (whole int, err error) {
	base := s.scanned
	s.scanned += int64(len(p))
	for i := 0; i < len(p); {
		if s.state == atCommand {
			if end := skipPlain(p, i); end > i {
				i = end
				if !s.inMulti {
					whole, s.unitStart = i, base+int64(i)
				}
				continue
			}
		}
		if s.state == inBulk {
			i += s.takeBulk(p[i:])
			continue
		}
		done, err := s.step(p[i])
		if err != nil {
			return whole, err
		}
		i++
		if done && !s.inMulti {
			if s.inBarrier {
				s.endBarrier(base + int64(i))
			}
			whole, s.unitDB, s.unitStart = i, s.db, base+int64(i)
		}
	}
	return whole, nil
}

// skipPlain is the fast path. From a command's start it passes every command
// that is whole in p, well formed and of no verb, and leaves the rest to step.
func skipPlain(p []byte, start int) int {
	for start < len(p) && p[start] == '*' {
		args, i := quickNumber(p, start+1)
		if args <= 0 {
			return start
		}
		for arg := range args {
			if i >= len(p) || p[i] != '$' {
				return start
			}
			size, at := quickNumber(p, i+1)
			i = at + size + 2
			if size < 0 || i > len(p) || p[i-2] != '\r' || p[i-1] != '\n' {
				return start
			}
			if arg == 0 && size > 3 && verbOf(p[at:at+size]) != otherVerb {
				return start
			}
		}
		start = i
	}
	return start
}

// quickNumber reads up to eight digits and CRLF at p[i:]. It returns -1 for anything else.
func quickNumber(p []byte, i int) (n, next int) {
	for j := i; j+1 < len(p) && j <= i+8; j++ {
		if d := p[j] - '0'; d <= 9 {
			n = n*10 + int(d)
			continue
		}
		if p[j] != '\r' || p[j+1] != '\n' || j == i || (p[i] == '0' && j > i+1) {
			break
		}
		return n, j + 2
	}
	return -1, i
}

// verbOf goes by the first letter, so that most commands cost no comparison.
func verbOf(name []byte) verb {
	if len(name) == 0 {
		return otherVerb
	}
	switch first := name[0] | 0x20; {
	case first == 'm' && isWord(name, "multi"):
		return multiVerb
	case first == 'e' && isWord(name, "exec"), first == 'd' && isWord(name, "discard"):
		return endVerb
	case first == 's' && isWord(name, "select"):
		return selectVerb
	case first == 'r' && isWord(name, "replconf"):
		return replconfVerb
	case first == 't' && isWord(name, "trimslots"), first == 's' && isWord(name, "sflush"):
		return slotsVerb
	case first == 'c' && isWord(name, "cluster"):
		return clusterVerb
	}
	return otherVerb
}

// isWord compares b with a lower-case ASCII word, ignoring case.
func isWord(b []byte, word string) bool {
	if len(b) != len(word) {
		return false
	}
	for i, c := range b {
		if c|0x20 != word[i] {
			return false
		}
	}
	return true
}

func (s *Scanner) takeBulk(p []byte) int {
	n := int(min(s.number, int64(len(p))))
	if s.arg < 3 {
		s.keep(p[:n])
	}
	if s.number -= int64(n); s.number == 0 {
		s.state = atBulkCR
	}
	return n
}

func (s *Scanner) keep(p []byte) {
	if s.wordLen+len(p) > wordSize {
		s.wordLen = wordSize + 1
		return
	}
	s.wordLen += copy(s.word[s.wordLen:], p)
}

func (s *Scanner) kept() []byte {
	if s.wordLen > wordSize {
		return nil
	}
	return s.word[:s.wordLen]
}

// step consumes one byte of framing and reports whether it ended a command.
func (s *Scanner) step(c byte) (done bool, err error) {
	switch s.state {
	case atCommand:
		s.number, s.digits, s.arg, s.wordLen, s.verb = 0, 0, 0, 0, otherVerb
		if c == '*' {
			s.state = inCount
			return false, nil
		}
		s.state = inInline
		return s.inline(c)
	case inInline:
		return s.inline(c)
	case inCount:
		return false, s.digit(c, maxArgs, atCountLF)
	case atCountLF:
		if s.args = s.number; s.args == 0 {
			return false, fmt.Errorf("%w: a command without arguments", ErrBadStream)
		}
		return false, s.expect(c, '\n', atBulk)
	case atBulk:
		s.number, s.digits, s.wordLen = 0, 0, 0
		return false, s.expect(c, '$', inLength)
	case inLength:
		return false, s.digit(c, maxBulk, atLengthLF)
	case atLengthLF:
		return false, s.expect(c, '\n', inBulk)
	case atBulkCR:
		return false, s.expect(c, '\r', atBulkLF)
	default:
		if err := s.expect(c, '\n', atBulk); err != nil {
			return false, err
		}
		return s.endArgument(), nil
	}
}

func (s *Scanner) expect(got, want byte, next scanState) error {
	if got != want {
		return fmt.Errorf("%w: byte %q where %q belongs", ErrBadStream, got, want)
	}
	s.state = next
	return nil
}

func (s *Scanner) digit(c byte, limit int64, next scanState) error {
	if c == '\r' && s.digits > 0 {
		s.state = next
		return nil
	}
	if c < '0' || c > '9' || (s.digits > 0 && s.number == 0) {
		return fmt.Errorf("%w: byte %q in a length", ErrBadStream, c)
	}
	s.digits++
	if s.number = s.number*10 + int64(c-'0'); s.number > limit {
		return fmt.Errorf("%w: a length above %d", ErrBadStream, limit)
	}
	return nil
}

func (s *Scanner) endArgument() (done bool) {
	switch {
	case s.arg == 0:
		s.verb = verbOf(s.kept())
	case s.arg == 1 && s.verb == selectVerb:
		s.selectDB(s.kept())
	case s.arg == 1 && s.verb == replconfVerb:
		s.getAck = s.getAck || isWord(s.kept(), "getack")
	case s.arg <= 2 && s.verb >= clusterVerb:
		s.clusterWord(s.kept())
	}
	s.arg++
	if s.args--; s.args > 0 {
		return false
	}
	if s.verb == multiVerb || s.verb == endVerb {
		s.inMulti = s.verb == multiVerb
	}
	s.state, s.inBarrier = atCommand, s.inBarrier || s.verb >= slotsVerb
	return true
}

func (s *Scanner) selectDB(number []byte) bool {
	db, err := strconv.ParseUint(string(number), 10, 31)
	if err == nil {
		s.db = int(db)
	}
	return err == nil
}

// inline takes the only inline commands that masters have sent: Redis 2.6's
// "select N" and PING. A bare newline belongs to the command after it, as it
// does for a replica.
func (s *Scanner) inline(c byte) (done bool, err error) {
	if c != '\n' {
		if s.keep([]byte{c}); s.wordLen > wordSize {
			return false, fmt.Errorf("%w: byte %q where a command belongs", ErrBadStream, s.word[0])
		}
		return false, nil
	}
	s.state = atCommand
	line := bytes.TrimSuffix(s.kept(), []byte("\r"))
	name, rest, _ := bytes.Cut(line, []byte(" "))
	switch {
	case len(line) == 0:
		return false, nil
	case isWord(line, "ping"), isWord(name, "select") && s.selectDB(rest):
		return true, nil
	}
	return false, fmt.Errorf("%w: byte %q where a command belongs", ErrBadStream, s.word[0])
}
