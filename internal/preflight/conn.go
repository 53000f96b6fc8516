package preflight

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// patience bounds a whole visit to one server.
	patience     = 10 * time.Second
	longestReply = 1 << 20
)

// conn is a connection that has logged in as the link does, and never asks for a sync.
type conn struct {
	*replstream.Master
	net.Conn
	r *bufio.Reader
}

// visit connects to addr and calls ask. The connection closes when ask returns or ctx ends.
func visit(ctx context.Context, addr string, access config.Access, ask func(*conn) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	dial := new(net.Dialer).DialContext
	if access.UpstreamTLS != nil {
		dial = (&tls.Dialer{Config: access.UpstreamTLS}).DialContext
	}
	socket, err := dial(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	c := &conn{Conn: socket, r: bufio.NewReader(socket)}
	if c.Master, err = replstream.Greet(c.r, c, replstream.Greeting{Username: access.Username, Password: access.Password}); err == nil {
		err = ask(c)
	}
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return errors.New("no reply in " + patience.String())
	}
	return err
}

var errBadReply = errors.New("a malformed reply")

// call returns the strings of a reply, and none if the command was refused.
func (c *conn) call(args ...string) ([]string, error) {
	if _, err := c.Write(replstream.AppendRequest(nil, args...)); err != nil {
		return nil, err
	}
	kind, n, err := c.header()
	switch {
	case err != nil || kind == '-':
		return nil, err
	case kind == '$':
		text, err := c.bulk(n)
		return []string{text}, err
	case n > 2: // CONFIG GET is asked for one name at a time
		return nil, errBadReply
	}
	items := make([]string, n)
	for i := range items {
		if _, n, err = c.header(); err == nil {
			items[i], err = c.bulk(n)
		}
		if err != nil {
			return nil, err
		}
	}
	return items, nil
}

func (c *conn) header() (kind byte, n int, err error) {
	line, err := c.r.ReadSlice('\n')
	if err != nil {
		return 0, 0, err
	}
	if kind = line[0]; kind == '-' {
		return kind, 0, nil
	}
	n, err = strconv.Atoi(strings.TrimSpace(string(line[1:])))
	if err != nil || n < 0 || n > longestReply || (kind != '$' && kind != '*') {
		return 0, 0, errBadReply
	}
	return kind, n, nil
}

func (c *conn) bulk(n int) (string, error) {
	body := make([]byte, n+len("\r\n"))
	_, err := io.ReadFull(c.r, body)
	return string(body[:n]), err
}

// fields is a reply to INFO. It is empty if INFO was refused.
type fields map[string]string

// number is 0 for a field that is missing.
func (f fields) number(name string) int64 {
	n, _ := strconv.ParseUint(f[name], 10, 56) // small enough to calculate with
	return int64(n)
}

func (c *conn) info() (fields, error) {
	reply, err := c.call("INFO")
	all := fields{}
	for line := range strings.Lines(strings.Join(reply, "")) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			all[name] = value
		}
	}
	return all, err
}

// setting is 0 if the server does not tell.
func (c *conn) setting(name string) (int64, error) {
	reply, err := c.call("CONFIG", "GET", name)
	if len(reply) != 2 {
		return 0, err
	}
	n, _ := strconv.ParseUint(reply[1], 10, 56)
	return int64(n), err
}
