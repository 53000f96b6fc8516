package main

import (
	"context"
	"os"
	"os/signal"
	"os/user"
	"path/filepath"
	"syscall"

	"github.com/psyncd/psyncd/internal/promote"
)

func init() {
	register("promote", "Make a replica behind psyncd the origin, without a full sync.", &promoteCmd{})
}

const defaultListen = "127.0.0.1:6380"

type promoteCmd struct {
	Replica string `required:"" placeholder:"HOST:PORT" help:"The replica to promote, as psyncd shall dial it."`
	DryRun  bool   `name:"dry-run" help:"Check everything and print the steps, but change nothing."`
	Demote  bool   `help:"Hand over from an origin that is alive, and leave it as a replica of psyncd."`
	Psyncd  string `placeholder:"HOST:PORT" help:"The replica's psyncd, in place of its master address."`
	Timeout string `default:"60s" help:"How long a step may go without progress, and the origin's writes may be paused."`

	User         string `placeholder:"NAME" help:"User on the replica and the origin."`
	Password     string `env:"REDISCLI_AUTH" placeholder:"PASSWORD" help:"Password on the replica and the origin."`
	PasswordFile string `name:"password-file" placeholder:"FILE" help:"File that holds that password."`

	PsyncdUser         string `name:"psyncd-user" env:"PROMOTE_PSYNCD_USER" placeholder:"NAME" help:"User on every psyncd, with the role admin."`
	PsyncdPassword     string `name:"psyncd-password" env:"PROMOTE_PSYNCD_PASSWORD" placeholder:"PASSWORD" help:"Password on every psyncd; by default the replica's login."`
	PsyncdPasswordFile string `name:"psyncd-password-file" placeholder:"FILE" help:"File that holds that password."`

	TLSFlags
}

func (*promoteCmd) Help() string {
	return `It pauses psyncd and its peers, waits until the replica has all that they hold, promotes it, and has them follow it. The other replicas need no change. It checks rights and reachability first, and after a failure the same command goes on where it stopped.

It refuses under Sentinel or Cluster, and without --demote while the origin is alive.

Exits with 0 when psyncd follows the new origin, 1 after a refusal or a failure, and 2 for a wrong call.

Examples:

	psyncd promote --replica replica1:6379 --dry-run
	psyncd promote --replica replica1:6379
	psyncd promote --replica replica1:6379 --demote --password-file redis.pass --tls-ca ca.pem`
}

func (c *promoteCmd) Run(ctx context.Context) error {
	opts, err := c.options()
	if err != nil {
		return withExitCode(exitUsage, err)
	}
	// A terminal or a pipe that goes away must not end a promotion halfway.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	return promote.Run(ctx, opts)
}

func (c *promoteCmd) options() (opts promote.Options, err error) {
	opts = promote.Options{Guess: defaultListen, DryRun: c.DryRun, Demote: c.Demote, NoteDir: stateDir(), Out: os.Stdout}
	if opts.Timeout, err = positiveDuration("--timeout", c.Timeout); err != nil {
		return opts, err
	}
	if opts.Replica, err = serverAddress("--replica", c.Replica, "6379"); err != nil {
		return opts, err
	}
	if c.Psyncd != "" {
		if opts.Psyncd, err = serverAddress("--psyncd", c.Psyncd, "6380"); err != nil {
			return opts, err
		}
	}
	redis, err := serverLogin("--password-file", c.User, c.Password, c.PasswordFile)
	if err != nil {
		return opts, err
	}
	psyncd, err := serverLogin("--psyncd-password-file", c.PsyncdUser, c.PsyncdPassword, c.PsyncdPasswordFile)
	if err != nil {
		return opts, err
	}
	if psyncd.User == "" && psyncd.Password == "" {
		psyncd = redis
	}
	opts.RedisLogin = promote.Login{User: redis.User, Password: redis.Password}
	opts.PsyncdLogin = promote.Login{User: psyncd.User, Password: psyncd.Password}
	opts.RedisLogin.TLS, opts.PsyncdLogin.TLS, err = c.tlsConfigs()
	return opts, err
}

// stateDir is where a command keeps what its next run needs, or "" without a home.
func stateDir() string {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "psyncd")
	}
	home, err := os.UserHomeDir()
	if err != nil {
		me, err := user.Current()
		if err != nil || me.HomeDir == "" {
			return ""
		}
		home = me.HomeDir
	}
	return filepath.Join(home, ".local", "state", "psyncd")
}
