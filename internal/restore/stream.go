// Package restore reads a store as a point-in-time backup: it lists the
// commands in a history, and writes the data as it stood at a point.
package restore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

// Offset is the number of the last stream byte before a point.
type Offset = replstream.Offset

// source yields a stream in pieces, as backlog.Cursor does.
type source interface {
	Next(context.Context) (data []byte, arrived time.Time, err error)
}

const (
	// maxLine is longer than any length or inline command that a master sends.
	maxLine = 32
	// maxName is longer than the name of any command.
	maxName = 4096
)

// stream parses commands and never holds one: the caller takes each argument
// in pieces. Its methods return io.EOF wherever the source ends.
type stream struct {
	ctx context.Context
	src source
	// offset is the last byte consumed, and arrived is when it came.
	offset  Offset
	arrived time.Time

	// name is the current command's as sent, and upper is that in upper case.
	// Args counts its other arguments.
	name, upper []byte
	args        int64

	rest   []byte // of the source's last piece
	line   []byte
	left   int64  // bytes of the current argument that are not consumed
	inline []byte // the argument of an inline command
}

// next starts a command. The caller must then take all its arguments.
func (s *stream) next() error {
	line, err := s.readLine()
	for err == nil && len(line) == 0 { // a keepalive newline
		line, err = s.readLine()
	}
	if err != nil {
		return err
	}
	s.name, s.inline = s.name[:0], nil
	if line[0] != '*' {
		// Redis 2.6 sends "select N" and PING inline.
		name, arg, hasArg := bytes.Cut(line, []byte(" "))
		if s.name, s.args = append(s.name, name...), 0; hasArg {
			s.inline, s.args = arg, 1
		}
	} else if err := s.readName(line); err != nil {
		return err
	}
	s.upper = s.upper[:0]
	for _, c := range s.name {
		if 'a' <= c && c <= 'z' {
			c -= 'a' - 'A'
		}
		s.upper = append(s.upper, c)
	}
	return nil
}

func (s *stream) readName(countLine []byte) error {
	count, ok := parseLength(countLine[1:])
	if !ok || count == 0 {
		return s.malformed()
	}
	s.args = count - 1
	size, err := s.nextArg()
	if err != nil {
		return err
	}
	if size > maxName {
		return s.malformed()
	}
	return s.takeArg(func(p []byte) { s.name = append(s.name, p...) })
}

func (s *stream) is(name string) bool { return string(s.upper) == name }

// nextArg starts an argument and returns its size. TakeArg must follow.
func (s *stream) nextArg() (size int64, err error) {
	if s.inline != nil {
		return int64(len(s.inline)), nil
	}
	line, err := s.readLine()
	if err != nil {
		return 0, err
	}
	digits, isBulk := bytes.CutPrefix(line, []byte("$"))
	size, ok := parseLength(digits)
	if !isBulk || !ok {
		return 0, s.malformed()
	}
	s.left = size
	return size, nil
}

// takeArg passes the current argument to use, piece by piece.
func (s *stream) takeArg(use func([]byte)) error {
	if s.inline != nil {
		use(s.inline)
		return nil
	}
	for s.left > 0 {
		if err := s.fill(); err != nil {
			return err
		}
		piece := s.consume(int(min(s.left, int64(len(s.rest)))))
		s.left -= int64(len(piece))
		use(piece)
	}
	line, err := s.readLine()
	if err == nil && len(line) > 0 {
		return s.malformed()
	}
	return err
}

func (s *stream) skipArgs() error {
	for range s.args {
		if _, err := s.nextArg(); err != nil {
			return err
		}
		if err := s.takeArg(func([]byte) {}); err != nil {
			return err
		}
	}
	return nil
}

// readLine returns a line without its end, valid until the next call.
func (s *stream) readLine() ([]byte, error) {
	for s.line = s.line[:0]; len(s.line) < maxLine; {
		if err := s.fill(); err != nil {
			return nil, err
		}
		window := s.rest[:min(len(s.rest), maxLine)]
		if i := bytes.IndexByte(window, '\n'); i >= 0 {
			s.line = append(s.line, s.consume(i + 1)[:i]...)
			return bytes.TrimSuffix(s.line, []byte("\r")), nil
		}
		s.line = append(s.line, s.consume(len(window))...)
	}
	return nil, s.malformed()
}

func (s *stream) fill() (err error) {
	if len(s.rest) == 0 {
		s.rest, s.arrived, err = s.src.Next(s.ctx)
	}
	return err
}

func (s *stream) consume(n int) (piece []byte) {
	piece, s.rest, s.offset = s.rest[:n], s.rest[n:], s.offset.Add(n)
	return piece
}

func (s *stream) malformed() error {
	return fmt.Errorf("at offset %d: %w", s.offset, replstream.ErrBadStream)
}

func parseLength(digits []byte) (n int64, ok bool) {
	for _, c := range digits {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	return n, len(digits) > 0 && len(digits) <= 18
}

// atEnd drops the error that only says that the source has ended. Unlike a
// *backlog.Damage that wraps it, that one is io.EOF itself.
func atEnd(err error) error {
	if errors.Is(err, io.EOF) && errors.Unwrap(err) == nil {
		return nil
	}
	return err
}
