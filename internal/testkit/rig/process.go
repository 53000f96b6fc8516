package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// reaper is a shell that leads the process group of all children. When this
// process ends in any way, its input closes and it kills that group.
type reaper struct {
	group    int
	scratch  string   // a folder that it removes
	lifeline *os.File // referenced, or a finalizer would close it
}

var theReaper = sync.OnceValues(func() (*reaper, error) {
	scratch, err := os.MkdirTemp("", "psyncd-rig-")
	if err != nil {
		return nil, err
	}
	input, lifeline, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer func() { _ = input.Close() }()
	// A group that is orphaned with a frozen member is sent SIGHUP.
	cmd := exec.Command("sh", "-c", `trap '' HUP; read -r _; rm -rf "$0"; kill -KILL 0`, scratch)
	cmd.Stdin = input
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &reaper{group: cmd.Process.Pid, scratch: scratch, lifeline: lifeline}, nil
})

// Adopt makes a command that has not started yet end with this process at the latest.
func Adopt(t T, cmd *exec.Cmd) {
	t.Helper()
	r, err := theReaper()
	must(t, "starting the reaper", err)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: r.group}
}

// Process is a program that can be run again and again, with one log for all runs.
type Process struct {
	t       T
	name    string
	logPath string
	// start replaces cmd.Start if it is set.
	start func(*exec.Cmd) error

	mu     sync.Mutex
	cmd    *exec.Cmd
	exited chan struct{}
}

func (p *Process) spawn(cmd *exec.Cmd) {
	p.t.Helper()
	if p.Running() {
		p.t.Fatalf("%s is running already", p.name)
	}
	log, err := os.OpenFile(p.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(p.t, "opening the log of "+p.name, err)
	defer func() { _ = log.Close() }()
	cmd.Stdout, cmd.Stderr = log, log
	Adopt(p.t, cmd)
	start := p.start
	if start == nil {
		start = (*exec.Cmd).Start
	}
	must(p.t, "starting "+p.name, start(cmd))

	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // Wait reports the exit code
		close(exited)
	}()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cmd, p.exited = cmd, exited
}

func (p *Process) current() (*exec.Cmd, chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cmd, p.exited
}

// String names the process and its address.
func (p *Process) String() string { return p.name }

// Pid is the id of the latest run.
func (p *Process) Pid() int {
	cmd, _ := p.current()
	return cmd.Process.Pid
}

// Running is true from the start to the exit, also while frozen.
func (p *Process) Running() bool {
	cmd, exited := p.current()
	select {
	case <-exited:
		return false
	default:
		return cmd != nil
	}
}

// Signal sends sig to the process, which must be running.
func (p *Process) Signal(sig syscall.Signal) {
	p.t.Helper()
	cmd, _ := p.current()
	must(p.t, fmt.Sprintf("sending %q to %s", sig, p.name), cmd.Process.Signal(sig))
}

// Freeze stops the process. Its sockets stay open.
func (p *Process) Freeze() {
	p.t.Helper()
	p.Signal(syscall.SIGSTOP)
}

// Thaw undoes Freeze.
func (p *Process) Thaw() {
	p.t.Helper()
	p.Signal(syscall.SIGCONT)
}

// Kill is kill -9, and returns when the process is gone. It may be gone already.
func (p *Process) Kill() {
	if cmd, exited := p.current(); cmd != nil {
		_ = cmd.Process.Kill()
		<-exited
	}
}

// Wait waits for the process to end and returns its exit code, -1 for a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	cmd, exited := p.current()
	select {
	case <-exited:
	case <-time.After(Patience):
		p.t.Fatalf("%s still runs after %v", p.name, Patience)
	}
	return cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM and returns the exit code.
func (p *Process) Stop() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// await is Eventually, but gives up at once if the process ends.
func (p *Process) await(what string, check func() error) {
	p.t.Helper()
	Eventually(p.t, what, func() error {
		running := p.Running()
		err := check()
		if err != nil && !running {
			return Final(fmt.Errorf("%s has exited: %w", p.name, err))
		}
		return err
	})
}

// LogPath is the file that Log reads.
func (p *Process) LogPath() string { return p.logPath }

// Log is the output of all runs so far.
func (p *Process) Log() string {
	data, err := os.ReadFile(p.logPath)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		p.t.Errorf("reading the log of %s: %v", p.name, err)
	}
	return string(data)
}

// Grep returns the log's lines that contain all the parts.
func (p *Process) Grep(parts ...string) []string {
	var found []string
	for line := range strings.Lines(p.Log()) {
		if containsAll(line, parts) {
			found = append(found, strings.TrimSpace(line))
		}
	}
	return found
}

func containsAll(s string, parts []string) bool {
	return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(s, part) })
}

// WaitLog waits for a line that contains all the parts, and returns the first.
func (p *Process) WaitLog(parts ...string) string {
	p.t.Helper()
	p.await(fmt.Sprintf("%q in the log of %s", parts, p.name), func() error {
		if len(p.Grep(parts...)) == 0 {
			return errors.New("no such line")
		}
		return nil
	})
	return p.Grep(parts...)[0]
}

// ExpectLog returns a function that waits for a line that contains all the parts and
// was written after ExpectLog was called. It is for a line that an earlier event may also have caused.
func (p *Process) ExpectLog(parts ...string) (wait func()) {
	before := len(p.Grep(parts...))
	return func() {
		p.t.Helper()
		p.await(fmt.Sprintf("%q anew in the log of %s", parts, p.name), func() error {
			if len(p.Grep(parts...)) == before {
				return errors.New("no new such line")
			}
			return nil
		})
	}
}

// showLog prints the last lines of the log if the test has failed.
func (p *Process) showLog(lines int) {
	if !p.t.Failed() {
		return
	}
	all := p.Grep()
	p.t.Logf("the log of %s ends:\n%s", p.name, strings.Join(all[max(0, len(all)-lines):], "\n"))
}
