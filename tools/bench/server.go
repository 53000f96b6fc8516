package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// A server is a redis-server or a psyncd. The rig's own are tuned for tests;
// these keep their default settings and start on a chosen core.
type server struct {
	t    *trial
	argv []string
	dir  string
	addr string // for replicas
	http string // psyncd only

	cmd    *exec.Cmd
	exited chan struct{}
}

// anyCore lets a server use both the tier's core and the load's.
const anyCore = -1

func (t *trial) newServer(core int, argv ...string) *server {
	if cores := strconv.Itoa(core); t.place.pinned {
		if core == anyCore {
			cores = fmt.Sprint(t.place.tier, ",", t.place.load)
		}
		argv = append([]string{"taskset", "-c", cores}, argv...)
	}
	s := &server{t: t, argv: argv, dir: t.TempDir(), addr: rig.Addr(t)}
	t.Cleanup(func() {
		s.stop(os.Kill)
		if log, _ := os.ReadFile(s.logPath()); t.Failed() && t.ctx.Err() == nil {
			progress("The end of the log of %s:\n%s", strings.Join(s.argv, " "), log[max(len(log)-2000, 0):])
		}
	})
	return s
}

func (s *server) logPath() string { return filepath.Join(s.dir, "log") }

func (s *server) start() {
	log, err := os.OpenFile(s.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	s.t.must(err)
	defer log.Close()
	cmd := exec.Command(s.argv[0], s.argv[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PSYNCD_") })
	rig.Adopt(s.t, cmd)
	s.t.must(cmd.Start())
	s.cmd, s.exited = cmd, make(chan struct{})
	go func() {
		_ = cmd.Wait() // The log says why it ended.
		close(s.exited)
	}()
}

func (s *server) stop(signal os.Signal) {
	if s.cmd == nil {
		return
	}
	_ = s.cmd.Process.Signal(signal)
	select {
	case <-s.exited:
	case <-s.t.ctx.Done():
		_ = s.cmd.Process.Kill()
		<-s.exited
	}
}

// alive fails once there is no point in waiting for the server.
func (s *server) alive() error {
	select {
	case <-s.exited:
		return fmt.Errorf("the server ended: %s", s.cmd.ProcessState)
	default:
		return s.t.ctx.Err()
	}
}

func (s *server) await(what string, check func() error) {
	err := rig.Poll(patience, func() error {
		if err := s.alive(); err != nil {
			return rig.Final(err)
		}
		return check()
	})
	if err != nil {
		s.t.Fatalf("waiting for %s: %v", what, err)
	}
}

// startRedis starts a stock server on the tier's core, as a replica if there is an upstream.
func (t *trial) startRedis(upstream string, extra ...string) *server {
	return t.startRedisOn(t.place.tier, upstream, extra...)
}

func (t *trial) startRedisOn(core int, upstream string, extra ...string) *server {
	s := t.newServer(core, t.opts.redis)
	plain := s.addr
	if t.certs != nil {
		plain = rig.Addr(t)
		extra = append(extra, "--tls-port", port(s.addr), "--tls-replication", "yes", "--tls-auth-clients", "no",
			"--tls-cert-file", t.certs.Cert, "--tls-key-file", t.certs.Key, "--tls-ca-cert-file", t.certs.CA)
	}
	if upstream != "" {
		extra = append(extra, "--replicaof", "127.0.0.1", port(upstream))
	}
	s.argv = append(s.argv, "--bind", "127.0.0.1", "--port", port(plain), "--dir", s.dir, "--save", "",
		"--repl-diskless-sync", "no", "--client-output-buffer-limit", "replica", "0", "0", "0", "--repl-timeout", silence)
	s.argv = append(s.argv, extra...)
	s.start()

	client := rig.Client(t, rig.ClientOptions(plain))
	s.await("redis-server to be ready", func() error {
		info, err := rig.ReadInfo(client)
		if err == nil && upstream != "" && info["master_link_status"] != "up" {
			return errors.New("its link is down")
		}
		return err
	})
	return s
}

func (t *trial) startPsyncd(core int, upstream string, extra ...string) *server {
	s := t.newServer(core, t.opts.psyncd, "serve")
	s.http = rig.Addr(t)
	if t.certs != nil {
		upstream = "rediss://" + upstream
		extra = append(extra, "--upstream-tls-ca", t.certs.CA, "--tls-cert", t.certs.Cert, "--tls-key", t.certs.Key)
	}
	if t.opts.profiles != "" {
		extra = append(extra, "--pprof")
	}
	s.argv = slices.Concat(s.argv, t.opts.psyncdFlags, extra,
		[]string{"--upstream", upstream, "--listen", s.addr, "--http", s.http, "--dir", filepath.Join(s.dir, "store"), "--repl-timeout", silence})
	s.start()
	s.await("psyncd to be ready", func() error {
		st, err := s.status()
		if err == nil && (!st.Ready || st.Upstream.State != status.LinkUp) {
			return fmt.Errorf("its link is %s; last error: %q", st.Upstream.State, st.Upstream.LastError)
		}
		return err
	})
	return s
}

func (s *server) status() (status.Status, error) {
	var st status.Status
	body, err := s.get("/api/status")
	if err != nil {
		return st, err
	}
	err = json.Unmarshal(body, &st)
	return st, err
}

var webClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}

func (s *server) get(path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(s.t.ctx, http.MethodGet, "http://"+s.http+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := webClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("GET %s: %s", path, response.Status)
	}
	return io.ReadAll(response.Body)
}

func port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

// silence is the tiers' timeout in seconds. The played origin sends no PING,
// and a slow machine can take minutes over 128 snapshots.
const silence = "3600"
