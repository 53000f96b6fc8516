package main

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/internal/testkit/webtest"
)

func TestCheckAndServeWarnAlike(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-backlog-size 1mb", "repl-ping-replica-period 100")
	origin.Fill("key", 4<<20)
	flags := []string{"--restore-window=24", "--max-disk=2mb", "--snapshot-from=" + rig.Addr(t)}
	relay := rig.StartPsyncd(t, origin.Addr, flags...)
	result := rig.RunPsyncd(t, append([]string{"check", "--upstream", origin.Addr, "--dir", relay.Dir}, flags...)...)
	for _, want := range []string{"the origin's repl-backlog-size", "--restore-window is 24s", "--max-disk is 2.0 MiB", "--repl-timeout", "--snapshot-from"} {
		if result.Code != 0 || !strings.Contains(result.Stdout, "warning: "+want) {
			t.Errorf("no warning %q in %+v", want, result)
		}
		relay.WaitLog("check the configuration", want)
	}
	file := putFile(t, filepath.Join(t.TempDir(), "file"), "")
	for _, command := range []string{"check", "serve"} {
		args := []string{command, "--upstream", origin.Addr, "--listen=0", "--http=off"}
		expectRun(t, exitUsage, "--max-disk is 50 B", append(args, "--dir", t.TempDir(), "--max-disk=50")...)
		expectRun(t, exitFailure, "is a file", append(args, "--dir", file)...)
	}
}

func TestCommandsTakeThePackagesFile(t *testing.T) {
	t.Chdir(t.TempDir())
	defer func(real installation) { packaged = real }(packaged)
	packaged = installation{config: putFile(t, "psyncd.yaml", "dir: store\nhttp: 127.0.0.1:1\n"), workDir: "/service"}
	expect := func(wantDir, wantHTTP string) {
		t.Helper()
		var store storeFlag
		if err := store.AfterApply(); err != nil || store.Dir != wantDir {
			t.Errorf("the store is %q: %v", store.Dir, err)
		}
		if w, err := packaged.load(config.Flags{}); err != nil || w.Dir != wantDir {
			t.Errorf("check has %+v: %v", w, err)
		}
		if addr, err := new(statusCmd).address(); err != nil || addr != wantHTTP {
			t.Errorf("status asks %q: %v", addr, err)
		}
	}
	expect("/service/store", "127.0.0.1:1")

	putFile(t, packaged.config, "dir store\n")
	// Were the file ignored, serve would go to the default addresses; this context stops it first.
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, run := range map[string]func(context.Context) error{"check": new(checkCmd).Run, "serve": new(serveCmd).Run} {
		if err := run(ended); err == nil || !strings.Contains(err.Error(), packaged.config) {
			t.Errorf("%s does not refuse the broken file: %v", name, err)
		}
	}
	if !config.Given(config.Flags{}, []string{"PSYNCD_DIR=x"}) {
		t.Error("a variable does not count as given")
	}
	if err := os.Mkdir(defaultStore, 0o700); err != nil {
		t.Fatal(err)
	}
	expect("./"+defaultStore, defaultHTTP)
}

func TestFilesGoToTheOwnerOfTheStore(t *testing.T) {
	t.Parallel()
	dir, owner := t.TempDir(), os.Geteuid()
	if owner == 0 {
		owner = 65532
		if err := os.Chown(dir, owner, owner); err != nil {
			t.Fatal(err)
		}
	}
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: rig.StartRedis(t).Addr, Dir: dir})
	relay.WaitLinkUp()
	relay.Stop()
	files, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, file := range files {
		if info, err := os.Stat(file); err != nil || int(info.Sys().(*syscall.Stat_t).Uid) != owner {
			t.Errorf("%s does not belong to user %d: %v", file, owner, err)
		}
	}
	expectRun(t, 0, "1 snapshot", "verify", dir)
}

func TestArgumentsAreTakenOrTheirFlagNamed(t *testing.T) {
	t.Parallel()
	addr := serveStatus(t, webtest.Busy(1), "")
	file := putFile(t, filepath.Join(t.TempDir(), "psyncd.yaml"), "upstream-password-file: unread\nhttp: "+addr)
	expectRun(t, 0, "v1.2.3", "status", addr, "--timeout=60")
	expectRun(t, 0, "v1.2.3", "status", "--config", file, "--timeout=60")
	expectRun(t, exitUsage, "turns http off", "status", "--config", putFile(t, file, "http: off"))
	expectRun(t, exitUsage, "once", "status", addr, "--http", addr)
	expectRun(t, exitUsage, "want HOST:PORT", "status", "--http-password", "my", "hunter2")
	expectRun(t, exitUsage, "once", "verify", "a", "--dir", "b")
	expectRun(t, exitUsage, "after --dir", "log", "store")
	expectRun(t, exitUsage, "after --config", "check", "psyncd.yaml")
	expectRun(t, exitUsage, "after --replica", "probe", addr)
	expectRun(t, exitUsage, "after --replica", "promote", addr)
}

func TestStatusTellsHowTheMasterWasChosen(t *testing.T) {
	for configured, want := range map[string]string{
		"old:6379":                 "10.0.0.1:6379 (set by REPLICAOF in place of old:6379)",
		"redis+sentinel://s:1/one": "10.0.0.1:6379 (master of redis+sentinel://s:1/one)",
	} {
		s := webtest.Busy(0)
		s.Upstream.Configured = configured
		if got, _ := runStatus(t, serveStatus(t, s, "")); !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

func TestStatusWatchOutlastsARestart(t *testing.T) {
	t.Parallel()
	relay := rig.StartPsyncd(t, rig.Addr(t))
	watch := rig.Spawn(t, rig.PsyncdBinary(t), "status", relay.HTTPAddr, "--watch", "--json")
	var s status.Status
	if err := json.Unmarshal([]byte(watch.WaitLog(relay.Status().RunID)), &s); err != nil {
		t.Error(err)
	}
	relay.Stop()
	watch.WaitLog("is psyncd running")
	relay.Start()
	watch.WaitLog(relay.Status().RunID)
	if code := watch.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	if got := redraw("12345\n123456\n7\n", 4, 5); got != "\x1b[H\x1b[J12345\n123456\n" {
		t.Errorf("a screen of 4 rows shows %q", got)
	}
}
