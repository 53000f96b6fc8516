package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/probe"
	"github.com/psyncd/psyncd/internal/units"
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

	TLS              bool   `name:"tls" help:"Use TLS to both. Every other TLS flag implies it."`
	TLSOnly          string `name:"tls-only" placeholder:"replica|psyncd" help:"Use TLS to only one of them."`
	CA               string `name:"tls-ca" placeholder:"FILE" help:"CAs to trust in place of the system's."`
	Cert             string `name:"tls-cert" and:"client" placeholder:"FILE" help:"Client certificate."`
	Key              string `name:"tls-key" and:"client" placeholder:"FILE" help:"Key of the client certificate."`
	ServerName       string `name:"tls-server-name" placeholder:"NAME" help:"Name in the replica's certificate, if not its host."`
	PsyncdServerName string `name:"psyncd-tls-server-name" placeholder:"NAME" help:"Name in psyncd's certificate, if not its host."`
	Insecure         bool   `name:"tls-insecure" help:"Accept any certificate."`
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
	if p.Replica.Addr, err = probeAddress("--replica", c.Replica, "6379"); err != nil {
		return p, 0, err
	}
	if c.Psyncd != "" {
		if p.Psyncd.Addr, err = probeAddress("--psyncd", c.Psyncd, "6380"); err != nil {
			return p, 0, err
		}
	}
	if p.Replica.Login, err = probeLogin("--password-file", c.User, c.Password, c.PasswordFile); err != nil {
		return p, 0, err
	}
	if p.Psyncd.Login, err = probeLogin("--psyncd-password-file", c.PsyncdUser, c.PsyncdPassword, c.PsyncdPasswordFile); err != nil {
		return p, 0, err
	}
	p.Replica.TLS, p.Psyncd.TLS, err = c.tlsConfigs()
	return p, timeout, err
}

func positiveDuration(flag, text string) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, fmt.Errorf("%s: want a duration above 0, such as 5s", flag)
	}
	return d, nil
}

func probeAddress(flag, text, defaultPort string) (string, error) {
	if strings.ContainsAny(text, "/@") {
		return "", fmt.Errorf("%s: want HOST:PORT; passwords and TLS have their own flags", flag)
	}
	addr, err := config.DialAddress(text, defaultPort)
	if err != nil {
		return "", fmt.Errorf("%s: %w", flag, err)
	}
	return addr, nil
}

func probeLogin(fileFlag, user, password, file string) (probe.Login, error) {
	if file != "" {
		var err error
		if password, err = config.ReadSecret(file); err != nil {
			return probe.Login{}, fmt.Errorf("%s: %w", fileFlag, err)
		}
	}
	return probe.Login{User: user, Password: password}, nil
}

func (c *probeCmd) tlsConfigs() (replica, psyncd *tls.Config, err error) {
	if !c.TLS && !c.Insecure && c.TLSOnly+c.CA+c.Cert+c.ServerName+c.PsyncdServerName == "" {
		return nil, nil, nil
	}
	if replica, err = (&statusCmd{CA: c.CA, Cert: c.Cert, Key: c.Key, Insecure: c.Insecure}).tlsConfig(); err != nil {
		return nil, nil, err
	}
	psyncd = replica.Clone()
	replica.ServerName, psyncd.ServerName = c.ServerName, c.PsyncdServerName
	switch c.TLSOnly {
	case "":
		return replica, psyncd, nil
	case "replica":
		return replica, nil, nil
	case "psyncd":
		return nil, psyncd, nil
	}
	return nil, nil, errors.New("--tls-only: want replica or psyncd")
}
