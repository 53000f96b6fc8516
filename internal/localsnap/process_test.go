package localsnap

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// parentEnv makes the test binary stand in for a psyncd that is about to be killed.
const parentEnv = "LOCALSNAP_TEST_SERVER"

func TestMain(m *testing.M) {
	if server := os.Getenv(parentEnv); server != "" {
		err := Compact(context.Background(), Options{Server: server}, bigFeed(os.Args[1]), func(*bufio.Reader) error {
			_, err := io.Copy(io.Discard, os.Stdin)
			return err
		})
		fmt.Fprintln(os.Stderr, "Compact returned:", err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// bigFeed gives a snapshot that no buffer holds, so the fork child lives until it is read.
func bigFeed(version string) Feed {
	rec := recording{from: replstream.Position{ID: replstream.NewID()}, version: version, snapshot: rdbstream.Empty()}
	for i := range 20000 {
		rec.stream = replstream.AppendRequest(rec.stream, "SET", fmt.Sprint(i), string(replstream.NewID()+replstream.NewID()))
	}
	return rec.feed()
}

// spy is a server that notes its environment, and holds a FIFO open for as long
// as it or a child of it lives.
type spy struct {
	t                    *testing.T
	server, tmp, version string
	gone                 chan struct{}
}

func newSpy(t *testing.T) *spy {
	s := &spy{t: t, server: filepath.Join(t.TempDir(), "server"), gone: make(chan struct{})}
	s.version = record(t, rig.StartRedis(t), func() {}).version
	script := fmt.Sprintf("#!/bin/sh\nenv >\"$0.env\"\nexec %q \"$@\" 9>\"$0.fifo\"\n", rig.ServerBinary(t))
	must(t, os.WriteFile(s.server, []byte(script), 0o700))
	must(t, syscall.Mkfifo(s.server+".fifo", 0o600))
	go func() {
		_, _ = os.ReadFile(s.server + ".fifo")
		close(s.gone)
	}()
	// t.TempDir is too long for a socket on macOS.
	tmp, err := os.MkdirTemp("/tmp", "localsnap")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(tmp) })
	s.tmp = tmp
	t.Setenv("TMPDIR", tmp)
	return s
}

// forked waits until the private server is writing its snapshot.
func (s *spy) forked() (client *redis.Client, dir string) {
	rig.Until(s.t, "the socket", func() bool {
		found, _ := filepath.Glob(filepath.Join(s.tmp, "psyncd-local-*", "s"))
		if len(found) == 1 {
			dir = filepath.Dir(found[0])
		}
		return dir != ""
	})
	opts := rig.ClientOptions(filepath.Join(dir, "s"))
	opts.Network, opts.Dialer = "unix", nil
	client = rig.Client(s.t, opts)
	rig.Until(s.t, "the fork", func() bool {
		info, err := rig.ReadInfo(client)
		return err == nil && info["rdb_bgsave_in_progress"] == "1"
	})
	return client, dir
}

func (s *spy) wantNothingLeft() {
	s.t.Helper()
	select {
	case <-s.gone:
	case <-time.After(rig.Patience):
		s.t.Fatal("the server or its child is still there")
	}
	if left, err := os.ReadDir(s.tmp); err != nil || len(left) > 0 {
		s.t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestServerIsPrivateAndEndsWithTheContext(t *testing.T) {
	s := newSpy(t)
	t.Setenv("PSYNCD_UPSTREAM_PASSWORD", "sesame")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := Compact(ctx, Options{Server: s.server}, bigFeed(s.version), func(r *bufio.Reader) error {
		client, dir := s.forked()
		if info, err := rig.ReadInfo(client); err != nil || info["tcp_port"] != "0" {
			t.Errorf("tcp_port is %q, %v", info["tcp_port"], err)
		}
		if stat, err := os.Stat(dir); err != nil || stat.Mode().Perm() != 0o700 {
			t.Errorf("the folder is not private: %v, %v", stat, err)
		}
		cancel()
		_, _ = io.Copy(io.Discard, r)
		_, _, err := receive(r)
		return err
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the context's error", err)
	}
	s.wantNothingLeft()
	env, err := os.ReadFile(s.server + ".env")
	must(t, err)
	if strings.Contains(string(env), "sesame") || !strings.Contains(string(env), "TMPDIR=") {
		t.Error("the server should inherit the environment without the PSYNCD_ variables")
	}
}

func TestServerAndForkChildEndWithAKilledParent(t *testing.T) {
	s := newSpy(t)
	parent := exec.Command(os.Args[0], s.version)
	parent.Env = append(os.Environ(), parentEnv+"="+s.server)
	parent.Stderr = os.Stderr
	_, err := parent.StdinPipe()
	must(t, err)
	must(t, parent.Start())
	kill := func() { _ = parent.Process.Kill(); _ = parent.Wait() }
	defer kill()
	s.forked()
	kill()
	s.wantNothingLeft()
}

func TestHungServerTimesOut(t *testing.T) {
	s := newSpy(t)
	err := Compact(t.Context(), Options{Server: s.server, Timeout: 3 * time.Second}, bigFeed(s.version), func(r *bufio.Reader) error {
		client, _ := s.forked()
		info, err := rig.ReadInfo(client)
		must(t, err)
		group, err := syscall.Getpgid(int(info.Int("process_id")))
		must(t, err)
		if group == syscall.Getpgrp() {
			t.Fatal("the server has no process group of its own")
		}
		must(t, syscall.Kill(-group, syscall.SIGSTOP))
		_, _, err = receive(r)
		return err
	})
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v, want a timeout", err)
	}
	s.wantNothingLeft()
}
