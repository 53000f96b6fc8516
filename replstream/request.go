package replstream

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/tidwall/redcon"
)

// ErrProtocol marks a request that is malformed or past its limits.
var ErrProtocol = errors.New("Protocol error") //nolint:staticcheck // Redis's wording, sent to the peer

// Limits bound one request.
type Limits struct {
	Args  int
	Bytes int
}

// ReadRequest reads one inline or multibulk request. An empty line, which
// replicas send as a keepalive, gives no arguments. Memory never exceeds the limits.
func ReadRequest(r *bufio.Reader, limits Limits) ([]string, error) {
	line, err := readLine(r, limits.Bytes)
	if errors.Is(err, errLongLine) {
		return nil, tooBig(limits)
	}
	if err != nil || len(line) == 0 {
		return nil, err
	}
	if line[0] != '*' {
		return splitInline(line, limits)
	}
	count, err := strconv.Atoi(string(line[1:]))
	if err != nil {
		return nil, fmt.Errorf("%w: invalid multibulk length", ErrProtocol)
	}
	if count > limits.Args {
		return nil, tooMany(limits)
	}
	var args []string
	for room := limits.Bytes; len(args) < count; {
		arg, err := readBulk(r, room)
		if errors.Is(err, errLongLine) {
			return nil, tooBig(limits)
		}
		if err != nil {
			return nil, err
		}
		room -= len(arg)
		args = append(args, arg)
	}
	return args, nil
}

func tooBig(l Limits) error {
	return fmt.Errorf("%w: request larger than %d bytes", ErrProtocol, l.Bytes)
}

func tooMany(l Limits) error {
	return fmt.Errorf("%w: request with more than %d arguments", ErrProtocol, l.Args)
}

func splitInline(line []byte, limits Limits) ([]string, error) {
	// The leading space keeps redcon from taking the line for another dialect.
	_, words, _, _, err := redcon.ReadNextCommand(fmt.Appendf(nil, " %s\n", line), nil)
	if err != nil {
		return nil, fmt.Errorf("%w: unbalanced quotes in request", ErrProtocol)
	}
	if len(words) > limits.Args {
		return nil, tooMany(limits)
	}
	var args []string
	for _, word := range words {
		args = append(args, string(word))
	}
	return args, nil
}

var errLongLine = errors.New("line too long")

// readLine returns a line without its ending, valid until the next read.
func readLine(r *bufio.Reader, limit int) ([]byte, error) {
	line, err := r.ReadSlice('\n')
	var long []byte
	for errors.Is(err, bufio.ErrBufferFull) && len(long) <= limit {
		long = append(long, line...)
		line, err = r.ReadSlice('\n')
	}
	if long != nil {
		line = append(long, line...)
	}
	if len(line) > limit {
		return nil, errLongLine
	}
	if err != nil {
		return nil, err
	}
	return bytes.TrimSuffix(line[:len(line)-1], []byte("\r")), nil
}

func readBulk(r *bufio.Reader, limit int) (string, error) {
	const longestHeader = 32
	header, err := readLine(r, longestHeader)
	if err != nil {
		return "", err
	}
	return readBulkBody(r, header, limit)
}

func readBulkBody(r *bufio.Reader, header []byte, limit int) (string, error) {
	digits, ok := bytes.CutPrefix(header, []byte("$"))
	size, err := strconv.ParseInt(string(digits), 10, 64)
	if !ok || err != nil || size < 0 {
		return "", fmt.Errorf("%w: invalid bulk length", ErrProtocol)
	}
	if size > int64(limit) {
		return "", errLongLine
	}
	body := make([]byte, size+2)
	if _, err := io.ReadFull(r, body); err != nil {
		return "", err
	}
	if string(body[size:]) != "\r\n" {
		return "", fmt.Errorf("%w: bulk not followed by CRLF", ErrProtocol)
	}
	return string(body[:size]), nil
}

// AppendRequest appends args as a multibulk request.
func AppendRequest(b []byte, args ...string) []byte {
	b = redcon.AppendArray(b, len(args))
	for _, arg := range args {
		b = redcon.AppendBulkString(b, arg)
	}
	return b
}
