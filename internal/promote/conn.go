package promote

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

const (
	// answerTime is how long a server may take to accept a connection, or to answer.
	answerTime = 5 * time.Second
	// slowAnswerTime is for commands that wait for a disk or for another server.
	slowAnswerTime = 30 * time.Second
	longestReply   = 16 << 20
	mostItems      = 16
)

// Login opens a server.
type Login struct {
	User, Password string
	// TLS is nil for plain TCP.
	TLS *tls.Config
}

// refusal is an error reply, which shows that the server is alive.
type refusal string

func (r refusal) Error() string { return string(r) }

func refused(err error) bool { return errors.As(err, new(refusal)) }

var errNotRESP = errors.New("it does not answer as Redis does")

// conn is exactly one connection. A client library would dial again unseen, and
// so might run a command that was only meant to be queued.
type conn struct {
	net.Conn
	r      *bufio.Reader
	broken bool
}

func dial(ctx context.Context, addr string, login Login) (*conn, error) {
	dialer := &net.Dialer{Timeout: answerTime}
	open := dialer.DialContext
	if login.TLS != nil {
		open = (&tls.Dialer{NetDialer: dialer, Config: login.TLS}).DialContext
	}
	socket, err := open(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: socket, r: bufio.NewReader(socket)}
	if err := c.login(ctx, login); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (c *conn) login(ctx context.Context, login Login) error {
	if login.Password == "" {
		return nil
	}
	args := []string{"AUTH", login.Password}
	if login.User != "" {
		args = []string{"AUTH", login.User, login.Password}
	}
	switch _, err := c.call(ctx, answerTime, args...); {
	case !refused(err):
		return err
	case strings.Contains(err.Error(), "without any password") || strings.Contains(err.Error(), "no password is set"):
		return nil
	case strings.HasPrefix(err.Error(), "ERR max number"):
		return err
	}
	// The reply is left out, since it may repeat the password.
	return refusal("WRONGPASS it refuses the user or the password")
}

// call returns the strings of the reply.
func (c *conn) call(ctx context.Context, patience time.Duration, args ...string) (reply []string, err error) {
	if c.broken {
		return nil, net.ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	_ = c.SetDeadline(time.Now().Add(patience))
	defer context.AfterFunc(ctx, func() { _ = c.Close() })()
	if _, err = c.Write(replstream.AppendRequest(nil, args...)); err == nil {
		reply, err = c.read(true)
	}
	if err != nil && !refused(err) {
		c.broken = true
		_ = c.Close()
		if ctx.Err() != nil {
			err = ctx.Err()
		} else if errors.Is(err, os.ErrDeadlineExceeded) {
			err = fmt.Errorf("no answer in %s: %w", patience, os.ErrDeadlineExceeded)
		}
	}
	return reply, err
}

func (c *conn) read(mayBeList bool) ([]string, error) {
	line, err := c.r.ReadSlice('\n')
	if err != nil {
		return nil, err
	}
	kind, text := line[0], strings.TrimSpace(string(line[1:]))
	n, err := strconv.Atoi(text)
	switch {
	case kind == '-':
		return nil, refusal(text)
	case kind == '+' || kind == ':':
		return []string{text}, nil
	case kind == '$' && err == nil && n >= 0 && n <= longestReply:
		body := make([]byte, n+len("\r\n"))
		_, err := io.ReadFull(c.r, body)
		return []string{string(body[:n])}, err
	case kind != '*' || err != nil || n > mostItems || !mayBeList:
		return nil, errNotRESP
	}
	var items []string
	for range n {
		item, err := c.read(false)
		if refused(err) {
			return nil, errNotRESP
		} else if err != nil {
			return nil, err
		}
		items = append(items, item...)
	}
	return items, nil
}
