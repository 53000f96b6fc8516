package localsnap

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// guardScript leads the process group of the server and its fork child. Its
// input ends when psyncd does, however that happens, and it then removes the
// folder and kills the group. A parent-death signal would miss the fork child,
// and macOS has none. The second rm is for a file created during the first.
const guardScript = `trap '' HUP INT TERM; read -r _; rm -rf "$1" || rm -rf "$1"; kill -9 0`

// maxSocketPath is macOS's limit, the lower one.
const maxSocketPath = 103

// process is the private server, its guard and its folder.
type process struct {
	dir      string
	guard    *exec.Cmd
	lifeline io.Closer
	log      *serverLog
	server   *exec.Cmd
	exited   chan struct{}
}

func startProcess(opts Options) (_ *process, err error) {
	p := &process{}
	defer func() {
		if err != nil {
			p.stop()
		}
	}()
	tmp, err := filepath.Abs(os.TempDir())
	if err != nil {
		return nil, err
	}
	if p.dir, err = os.MkdirTemp(tmp, "psyncd-local-"); err != nil {
		return nil, fmt.Errorf("%w (TMPDIR must name a writable folder)", err)
	}
	if len(p.socket()) > maxSocketPath {
		return nil, fmt.Errorf("%s is too long for a unix socket: set TMPDIR to a shorter path", p.socket())
	}
	// The guard comes first, so that the server is never without it.
	guard := exec.Command("/bin/sh", "-c", guardScript, "guard", p.dir)
	guard.Env = environment()
	guard.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if p.lifeline, err = guard.StdinPipe(); err != nil {
		return nil, err
	}
	if err := guard.Start(); err != nil {
		return nil, err
	}
	p.guard = guard

	if p.log, err = createServerLog(filepath.Join(p.dir, "server.log")); err != nil {
		return nil, err
	}
	server := exec.Command(opts.Server, opts.commandLine(p)...)
	server.Env = guard.Env
	server.Stdout, server.Stderr = p.log.file, p.log.file
	server.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: guard.Process.Pid}
	if err := server.Start(); err != nil {
		return nil, err
	}
	p.server, p.exited = server, make(chan struct{})
	go func() {
		_ = server.Wait() // explain reads the outcome from ProcessState
		close(p.exited)
	}()
	return p, nil
}

// environment is ours without what may hold a secret, or speak for us to systemd.
func environment() []string {
	return slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "PSYNCD_") || strings.HasPrefix(v, "REDISCLI_AUTH=") || strings.HasPrefix(v, "NOTIFY_SOCKET=")
	})
}

func (p *process) socket() string { return filepath.Join(p.dir, "s") }

// kill ends the server but not yet its guard.
func (p *process) kill() { _ = p.server.Process.Kill() }

// stop undoes as much as startProcess did.
func (p *process) stop() {
	// Once while the guard still stands in for us, and once when nothing can write.
	_ = os.RemoveAll(p.dir)
	defer func() { _ = os.RemoveAll(p.dir) }()
	if p.guard == nil {
		return
	}
	group := p.guard.Process.Pid
	_ = syscall.Kill(-group, syscall.SIGKILL)
	_ = p.lifeline.Close()
	if p.server != nil {
		p.kill()
		<-p.exited
	}
	_ = p.guard.Wait()
	// As a container's first process, we inherit the fork child.
	for {
		if _, err := syscall.Wait4(-group, nil, 0, nil); err != nil && !errors.Is(err, syscall.EINTR) {
			break
		}
	}
	if p.log != nil {
		_ = p.log.file.Close()
	}
}

// explain adds the server's side to an error.
func (p *process) explain(err error) error {
	if errors.Is(err, errReplay) || errors.Is(err, errVersion) {
		return err
	}
	select {
	case <-p.exited:
		err = fmt.Errorf("the private server ended (%s): %w", p.server.ProcessState, err)
	case <-time.After(200 * time.Millisecond): // its sockets close just before it ends
	}
	p.log.scan()
	if len(p.log.last) == 0 {
		return err
	}
	return fmt.Errorf("%w; its log says: %s", err, strings.Join(p.log.last, " | "))
}
