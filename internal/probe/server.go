package probe

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"

	"github.com/psyncd/psyncd/replstream"
)

// longestReply is far above any INFO.
const longestReply = 16 << 20

var errNotRedis = errors.New("it does not answer as Redis does")

// Login is empty for a server that needs none.
type Login struct{ User, Password string }

// Server is a replica or a psyncd, and how to get in.
type Server struct {
	Addr string
	Login
	// TLS is nil for a plain connection.
	TLS *tls.Config
}

// refusal is an error reply.
type refusal string

func (r refusal) Error() string { return fmt.Sprintf("it answered %.200q", string(r)) }

func refusedWith(err error, prefix string) bool {
	reply, ok := errors.AsType[refusal](err)
	return ok && strings.HasPrefix(string(reply), prefix)
}

// ask sends one request on a connection of its own.
func (s Server) ask(ctx context.Context, request ...string) (string, error) {
	reply, err := s.exchange(ctx, request)
	switch {
	case err != nil && ctx.Err() != nil:
		return "", errors.New("no answer within --timeout")
	case errors.Is(err, io.EOF) && s.TLS == nil:
		return "", errors.New("it hung up; does it need --tls?")
	}
	return reply, err
}

func (s Server) exchange(ctx context.Context, request []string) (string, error) {
	dial := new(net.Dialer).DialContext
	if s.TLS != nil {
		dial = (&tls.Dialer{Config: s.TLS}).DialContext
	}
	conn, err := dial(ctx, "tcp", s.Addr)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	r := bufio.NewReader(conn)

	var loginErr error
	if s.Login != (Login{}) {
		auth := []string{"AUTH", s.Password}
		if s.User != "" {
			auth = []string{"AUTH", s.User, s.Password}
		}
		// A server that needs no password refuses one, and then answers all the same.
		if _, loginErr = call(conn, r, auth); loginErr != nil && !refusedWith(loginErr, "") {
			return "", loginErr
		}
	}
	reply, err := call(conn, r, request)
	if loginErr != nil && (refusedWith(err, "NOAUTH") || refusedWith(err, "NOPERM")) {
		// The server's own words may quote the password.
		return "", refusal("WRONGPASS the user or the password is wrong")
	}
	return reply, err
}

// call returns a status, an integer or a bulk string as text.
func call(w io.Writer, r *bufio.Reader, request []string) (string, error) {
	if _, err := w.Write(replstream.AppendRequest(nil, request...)); err != nil {
		return "", err
	}
	line, err := r.ReadSlice('\n')
	if err != nil {
		return "", err
	}
	text := strings.TrimSpace(string(line[1:]))
	switch line[0] {
	case '+', ':':
		return text, nil
	case '-':
		return "", refusal(text)
	case '$':
		if size, err := strconv.Atoi(text); err == nil && size >= 0 && size <= longestReply {
			body := make([]byte, size+len("\r\n"))
			_, err := io.ReadFull(r, body)
			return string(body[:size]), err
		}
	}
	return "", errNotRedis
}
