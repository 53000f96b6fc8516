package fleet

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const askPatience = 3 * time.Second

var errRefused = errors.New("refused")

// refusal is an errRefused with the reply's first word.
type refusal string

func (r refusal) Error() string { return fmt.Sprintf("%v with %.20q", errRefused, string(r)) }
func (refusal) Unwrap() error   { return errRefused }

// asker puts questions to one server under the upstream's credentials, on a
// connection that it makes when needed. It is for one goroutine, and must be closed.
type asker struct {
	dialer *remote.Dialer
	addr   string

	conn net.Conn
	r    *bufio.Reader
}

// point has the next questions go to addr.
func (a *asker) point(addr string) {
	if addr != a.addr {
		a.close()
		a.addr = addr
	}
}

func (a *asker) close() {
	if a.conn != nil {
		wire.Abort(a.conn)
		a.conn = nil
	}
}

// ask returns a reply that is text or a number. An error reply gives errRefused.
func (a *asker) ask(ctx context.Context, request ...string) (reply string, err error) {
	var out []byte
	if a.conn == nil {
		login := a.dialer.Login()
		conn, err := a.dialer.Dial(ctx, a.addr, login.TLS, askPatience)
		if err != nil {
			return "", err
		}
		a.conn, a.r = conn, bufio.NewReader(conn)
		if login.Username != "" {
			out = replstream.AppendRequest(nil, "AUTH", login.Username, login.Password)
		} else if login.Password != "" {
			out = replstream.AppendRequest(nil, "AUTH", login.Password)
		}
	}
	conn := a.conn
	defer context.AfterFunc(ctx, func() { wire.Abort(conn) })()
	_ = conn.SetDeadline(time.Now().Add(askPatience))
	if _, err = conn.Write(replstream.AppendRequest(out, request...)); err == nil && out != nil {
		_, err = a.r.ReadSlice('\n') // a server without a password refuses AUTH, and then answers
	}
	if err == nil {
		reply, err = a.readReply()
	}
	if err != nil {
		a.close()
	}
	return reply, err
}

func (a *asker) readReply() (string, error) {
	line, err := a.r.ReadSlice('\n')
	if err != nil {
		return "", err
	}
	header := strings.TrimSpace(string(line))
	if line[0] == '+' || line[0] == ':' {
		return header[1:], nil
	}
	size, err := strconv.Atoi(strings.TrimPrefix(header, "$"))
	if line[0] != '$' || err != nil || size < 0 || size > longestReport {
		// Only the code, since an error may quote what was sent.
		code, _, _ := strings.Cut(header, " ")
		return "", refusal(code)
	}
	body := make([]byte, size+2)
	_, err = io.ReadFull(a.r, body)
	return string(body[:size]), err
}

// replication returns the fields of INFO replication.
func (a *asker) replication(ctx context.Context) (map[string]string, error) {
	text, err := a.ask(ctx, "INFO", "replication")
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[key] = value
		}
	}
	return fields, err
}

// exchange gives a psyncd a report and returns its own.
func (a *asker) exchange(ctx context.Context, own report) (*heard, error) {
	asked := time.Now()
	reply, err := a.ask(ctx, "REPLCONF", Option, own.encode())
	if err != nil {
		return nil, err
	}
	theirs, err := decode(reply, a.conn)
	if err != nil {
		return nil, err
	}
	return &heard{report: theirs, from: a.addr, at: asked}, nil
}
