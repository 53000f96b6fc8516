package rig

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// PsyncdOptions describes a "psyncd serve".
type PsyncdOptions struct {
	// Upstream is the value of --upstream. Leave it empty if a file or Env gives it.
	Upstream string
	Flags    []string
	Env      []string // KEY=VALUE
	// Dir is the store's folder; by default a new one.
	Dir string
	// Addr is the listener's address; by default a reserved loopback port.
	Addr string
	// ClientListen turns on the listener for applications.
	ClientListen bool
	// Start replaces cmd.Start, for instance to put the process on a faultdisk.Disk.
	Start func(cmd *exec.Cmd) error

	// User and Password are what the rig's own client logs in with.
	User, Password string
	// TLS makes both listeners TLS.
	TLS *Certs
}

// Psyncd is one "psyncd serve". Its ports and folder stay the same over restarts.
type Psyncd struct {
	Process
	Addr       string
	ClientAddr string // empty unless ClientListen was set
	HTTPAddr   string
	Dir        string
	// Client is connected to Addr.
	Client *redis.Client

	// Upstream and Flags may be changed for the next Start.
	Upstream string
	Flags    []string
	// URL and HTTP are how Get reaches it. Change them if HTTP has TLS or a password.
	URL  string
	HTTP *http.Client

	opts PsyncdOptions
}

// StartPsyncd starts a psyncd and waits until it listens, not until it has synced.
func StartPsyncd(t T, upstream string, flags ...string) *Psyncd {
	t.Helper()
	return StartPsyncdWith(t, PsyncdOptions{Upstream: upstream, Flags: flags})
}

// StartPsyncdWith is StartPsyncd with all options.
func StartPsyncdWith(t T, opts PsyncdOptions) *Psyncd {
	t.Helper()
	p := NewPsyncd(t, opts)
	p.Start()
	return p
}

// NewPsyncd reserves the ports and the folder, and starts nothing.
func NewPsyncd(t T, opts PsyncdOptions) *Psyncd {
	t.Helper()
	p := &Psyncd{
		Addr: opts.Addr, HTTPAddr: Addr(t), Dir: opts.Dir,
		Upstream: opts.Upstream, Flags: slices.Clone(opts.Flags), opts: opts,
		HTTP: &http.Client{Timeout: Patience / 3, Transport: &http.Transport{DisableKeepAlives: true}},
	}
	if p.Addr == "" {
		p.Addr = Addr(t)
	}
	if p.Dir == "" {
		p.Dir = filepath.Join(t.TempDir(), "store")
	}
	if opts.ClientListen {
		p.ClientAddr = Addr(t)
	}
	p.URL = "http://" + p.HTTPAddr
	p.Process = Process{t: t, name: "psyncd " + p.Addr, logPath: filepath.Join(t.TempDir(), "psyncd.log"), start: opts.Start}
	p.Client = Client(t, p.ClientOptions())
	t.Cleanup(func() {
		p.Kill()
		reportCrash(t, p.name, p.Log())
		p.showLog(60)
	})
	return p
}

// ClientOptions are those of Client, for making another.
func (p *Psyncd) ClientOptions() *redis.Options {
	opts := ClientOptions(p.Addr)
	opts.Username, opts.Password = p.opts.User, p.opts.Password
	if p.opts.TLS != nil {
		opts.TLSConfig = p.opts.TLS.Client()
	}
	return opts
}

// Launch starts the process and does not wait: follow it with Wait if it should refuse to run.
func (p *Psyncd) Launch() {
	p.t.Helper()
	args := []string{"serve", "--listen", p.Addr, "--http", p.HTTPAddr, "--dir", p.Dir}
	if p.Upstream != "" {
		args = append(args, "--upstream", p.Upstream)
	}
	if p.ClientAddr != "" {
		args = append(args, "--client-listen", p.ClientAddr)
	}
	if c := p.opts.TLS; c != nil {
		args = append(args, "--tls-cert", c.Cert, "--tls-key", c.Key)
	}
	cmd := exec.Command(PsyncdBinary(p.t), append(args, p.Flags...)...)
	cmd.Env = append(environment(), p.opts.Env...)
	p.spawn(cmd)
}

// Start runs a psyncd that is not running, and waits until it has opened its store and answers HTTP.
func (p *Psyncd) Start() {
	p.t.Helper()
	p.Launch()
	p.await(p.name+" to listen", func() error {
		// Any answer will do, also a complaint about TLS or a password.
		_, _, err := p.TryGet("/healthz")
		return err
	})
}

// Restart is a clean stop, which must succeed, and a start.
func (p *Psyncd) Restart() {
	p.t.Helper()
	if code := p.Stop(); code != 0 {
		p.t.Fatalf("%s exited with code %d on SIGTERM", p.name, code)
	}
	p.Start()
}

// Do runs a command that must succeed on the replicas' port.
func (p *Psyncd) Do(args ...any) any {
	p.t.Helper()
	return do(p.t, p.Client, args)
}

// Info is INFO.
func (p *Psyncd) Info() Info {
	p.t.Helper()
	info, err := ReadInfo(p.Client)
	must(p.t, "INFO on "+p.name, err)
	return info
}

// Syncs counts the syncs that this run has served.
func (p *Psyncd) Syncs() Syncs {
	p.t.Helper()
	return p.Info().Syncs()
}

// DiskUse adds up the sizes of the files in Dir. It is no snapshot: a file that
// is deleted meanwhile is left out.
func (p *Psyncd) DiskUse() (int64, error) {
	var total int64
	err := filepath.WalkDir(p.Dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var info fs.FileInfo
			if info, err = entry.Info(); err == nil {
				total += info.Size()
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	return total, err
}

// CLIArgs are the arguments that point redis-cli or redis-benchmark at addr.
func CLIArgs(addr string, more ...string) []string {
	i := strings.LastIndexByte(addr, ':')
	return append([]string{"-h", strings.Trim(addr[:i], "[]"), "-p", addr[i+1:]}, more...)
}

// URL is a redis:// URL for an upstream whose user and password need no escaping.
func URL(addr, user, password string) string {
	return fmt.Sprintf("redis://%s:%s@%s", user, password, addr)
}
