package main

import (
	"context"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/internal/probe"
)

func init() { register("probe", "Tell whether a replica is current with the origin.", &probeCmd{}) }

type probeCmd struct {
	Replica  string `required:"" placeholder:"HOST:PORT" help:"The replica to judge."`
	MaxStale string `name:"max-stale" required:"" placeholder:"DURATION" help:"How far it may be behind the origin."`
	Psyncd   string `placeholder:"HOST:PORT" help:"The psyncd to ask, in place of the replica's master."`
	Timeout  string `default:"5s" help:"How long to wait for both answers."`

	User         string `placeholder:"NAME" help:"User on the replica; it needs +info."`
	Password     string `env:"REDISCLI_AUTH" placeholder:"PASSWORD" help:"Password on the replica."`
	PasswordFile string `name:"password-file" placeholder:"FILE" help:"File that holds that password."`

	PsyncdUser         string `name:"psyncd-user" env:"PROBE_PSYNCD_USER" placeholder:"NAME" help:"User on psyncd, with the role replica or monitor."`
	PsyncdPassword     string `name:"psyncd-password" env:"PROBE_PSYNCD_PASSWORD" placeholder:"PASSWORD" help:"Password on psyncd; by default the replica's login."`
	PsyncdPasswordFile string `name:"psyncd-password-file" placeholder:"FILE" help:"File that holds that password."`

	TLSFlags
}

func (*probeCmd) Help() string {
	return `It reads the replica's master, id and offset, asks that psyncd how stale the position is, and prints one line.

Exits with 0 if the replica is current, 1 if it is not or that cannot be told, and 2 for a wrong call.

Examples:

	psyncd probe --replica 127.0.0.1:6379 --max-stale 5s
	psyncd probe --replica replica1:6379 --max-stale 5s --password-file replica.pass --tls-ca ca.pem`
}

func (c *probeCmd) Run(ctx context.Context) error {
	p, timeout, err := c.probe()
	if err != nil {
		return withExitCode(exitUsage, err)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	stale, err := p.Run(ctx)
	if err != nil {
		fmt.Printf("not current: %s: %v\n", p.Replica.Addr, err)
		return withExitCode(exitFailure, nil)
	}
	fmt.Printf("current: %s is at most %s behind the origin\n", p.Replica.Addr, stale)
	return nil
}

func (c *probeCmd) probe() (p probe.Probe, timeout time.Duration, err error) {
	if p.MaxStale, err = positiveDuration("--max-stale", c.MaxStale); err != nil {
		return p, 0, err
	}
	if timeout, err = positiveDuration("--timeout", c.Timeout); err != nil {
		return p, 0, err
	}
	if p.Replica.Addr, err = serverAddress("--replica", c.Replica, "6379"); err != nil {
		return p, 0, err
	}
	if c.Psyncd != "" {
		if p.Psyncd.Addr, err = serverAddress("--psyncd", c.Psyncd, "6380"); err != nil {
			return p, 0, err
		}
	}
	if p.Replica.Login, err = serverLogin("--password-file", c.User, c.Password, c.PasswordFile); err != nil {
		return p, 0, err
	}
	if p.Psyncd.Login, err = serverLogin("--psyncd-password-file", c.PsyncdUser, c.PsyncdPassword, c.PsyncdPasswordFile); err != nil {
		return p, 0, err
	}
	p.Replica.TLS, p.Psyncd.TLS, err = c.tlsConfigs()
	return p, timeout, err
}
