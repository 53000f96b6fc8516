package rig

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Result is what a program left behind.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Output is both streams.
func (r Result) Output() string { return r.Stdout + r.Stderr }

// Exec runs a program to its end. Any exit code is fine; a race report or a panic is not.
func Exec(t T, path string, args ...string) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Stdout, cmd.Stderr, cmd.Env, cmd.WaitDelay = &stdout, &stderr, environment(), time.Second
	Adopt(t, cmd)
	if err := cmd.Run(); err != nil && (ctx.Err() != nil || !errors.As(err, new(*exec.ExitError))) {
		t.Fatalf("running %s: %v\n%s%s", path, errors.Join(err, ctx.Err()), &stdout, &stderr)
	}
	reportCrash(t, path, stderr.String())
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode()}
}

// Spawn starts a program that runs until it is stopped or t ends.
func Spawn(t T, path string, args ...string) *Process {
	t.Helper()
	p := &Process{t: t, name: filepath.Base(path), logPath: filepath.Join(t.TempDir(), "output.log")}
	t.Cleanup(func() {
		p.Kill()
		p.showLog(30)
	})
	cmd := exec.Command(path, args...)
	cmd.Env = environment()
	p.spawn(cmd)
	return p
}

// environment is ours, less what would configure psyncd behind a test's back.
func environment() []string {
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PSYNCD_") })
	// The race detector would otherwise add a second to every exit.
	return append(env, "GORACE=atexit_sleep_ms=0")
}

func reportCrash(t T, name, output string) {
	t.Helper()
	for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "panic serving", "fatal error: "} {
		if i := strings.Index(output, sign); i >= 0 {
			t.Errorf("%s crashed:\n%.8000s", name, output[i:])
			return
		}
	}
}
