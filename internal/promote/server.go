package promote

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
)

// server is a Redis or a psyncd, with its latest INFO.
type server struct {
	info
	addr  string
	login Login
	conn  *conn
}

func open(ctx context.Context, addr string, login Login) (*server, error) {
	s := &server{addr: addr, login: login}
	return s, s.connect(ctx)
}

// connect makes sure that it is still the process that was checked.
func (s *server) connect(ctx context.Context) error {
	c, err := dial(ctx, s.addr, s.login)
	if err != nil {
		return err
	}
	reply, err := c.call(ctx, answerTime, "INFO")
	now := parseInfo(reply)
	switch {
	case err != nil:
	case now.runID() == "":
		err = errNotRESP
	case s.info != nil && now.runID() != s.runID():
		err = errors.New("it has restarted")
	default:
		s.conn, s.info = c, now
		return nil
	}
	_ = c.Close()
	return err
}

func (s *server) close() {
	if s.conn != nil {
		_ = s.conn.Close()
	}
}

// do runs a command that does no harm if it runs twice, since a server may have closed an idle connection.
func (s *server) do(ctx context.Context, args ...string) ([]string, error) {
	reply, err := s.conn.call(ctx, slowAnswerTime, args...)
	if err != nil && !refused(err) && !errors.Is(err, os.ErrDeadlineExceeded) && ctx.Err() == nil {
		if err = s.connect(ctx); err == nil {
			reply, err = s.conn.call(ctx, slowAnswerTime, args...)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%s on %s: %w", strings.Join(args, " "), s.addr, err)
	}
	return reply, nil
}

func (s *server) run(ctx context.Context, args ...string) error {
	_, err := s.do(ctx, args...)
	return err
}

func refresh(ctx context.Context, servers ...*server) error {
	for _, s := range servers {
		reply, err := s.do(ctx, "INFO")
		if err != nil {
			return err
		}
		s.info = parseInfo(reply)
	}
	return nil
}

// may finds out whether a command would be allowed: servers check that as they queue it.
func (s *server) may(ctx context.Context, args ...string) error {
	// This also renews a connection that was closed while it was idle.
	if err := refresh(ctx, s); err != nil {
		return err
	}
	if _, err := s.conn.call(ctx, answerTime, "MULTI"); err != nil {
		return fmt.Errorf("MULTI, with which rights are checked, on %s: %w", s.addr, err)
	}
	_, err := s.conn.call(ctx, answerTime, args...)
	if _, discardErr := s.conn.call(ctx, answerTime, "DISCARD"); discardErr != nil {
		s.close() // which discards it too
	}
	if err != nil {
		return fmt.Errorf("%s would refuse %s: %w", s.addr, strings.Join(args, " "), err)
	}
	return nil
}

// replicaOf is the command that makes the server follow addr or, without one, nobody.
func (s *server) replicaOf(addr string) []string {
	name := "REPLICAOF"
	if !s.atLeast(5, 0) {
		name = "SLAVEOF"
	}
	if addr == "" {
		return []string{name, "NO", "ONE"}
	}
	host, port, _ := net.SplitHostPort(addr)
	return []string{name, host, port}
}

// setting is a value from CONFIG GET. It is unknown where CONFIG is denied or renamed.
func (s *server) setting(ctx context.Context, name string) (value string, known bool) {
	reply, err := s.do(ctx, "CONFIG", "GET", name)
	if err != nil || len(reply) != 2 {
		return "", false
	}
	return reply[1], true
}

// sight is what a psyncd finds when it tries a server.
type sight struct{ standing, runID string }

var errUnreachable = errors.New("no connection")

// check has a psyncd try addr with the upstream's credentials.
func (s *server) check(ctx context.Context, addr string) (sight, error) {
	host, port, _ := net.SplitHostPort(addr)
	reply, err := s.do(ctx, "PSYNCD", "CHECK", host, port)
	if why, ok := errors.AsType[refusal](err); ok {
		if cause, cut := strings.CutPrefix(string(why), "UNREACHABLE "); cut {
			return sight{}, fmt.Errorf("%w: %s", errUnreachable, cause)
		}
		return sight{}, why
	}
	if err == nil && len(reply) != 2 {
		err = errNotRESP
	}
	if err != nil {
		return sight{}, err
	}
	return sight{reply[0], reply[1]}, nil
}

// locate turns an address as this server uses it into one that means the same here.
func (s *server) locate(addr string) string {
	if !isLoopback(addr) || isLoopback(s.addr) {
		return addr
	}
	host, _, _ := net.SplitHostPort(s.addr)
	_, port, _ := net.SplitHostPort(addr)
	return net.JoinHostPort(host, port)
}

func isLoopback(addr string) bool {
	host, _, _ := net.SplitHostPort(addr)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}
