package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/probe"
	"github.com/psyncd/psyncd/internal/units"
)

// TLSFlags are those of a command that talks to both a replica and a psyncd.
type TLSFlags struct {
	TLS              bool   `name:"tls" help:"Use TLS to both. Every other TLS flag implies it."`
	TLSOnly          string `name:"tls-only" placeholder:"replica|psyncd" help:"Use TLS to only one of them."`
	CA               string `name:"tls-ca" placeholder:"FILE" help:"CAs to trust in place of the system's."`
	Cert             string `name:"tls-cert" and:"client" placeholder:"FILE" help:"Client certificate."`
	Key              string `name:"tls-key" and:"client" placeholder:"FILE" help:"Key of the client certificate."`
	ServerName       string `name:"tls-server-name" placeholder:"NAME" help:"Name in the replica's certificate, if not its host."`
	PsyncdServerName string `name:"psyncd-tls-server-name" placeholder:"NAME" help:"Name in psyncd's certificate, if not its host."`
	Insecure         bool   `name:"tls-insecure" help:"Accept any certificate."`
}

func positiveDuration(flag, text string) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, fmt.Errorf("%s: want a duration above 0, such as 5s", flag)
	}
	return d, nil
}

func serverAddress(flag, text, defaultPort string) (string, error) {
	if strings.ContainsAny(text, "/@") {
		return "", fmt.Errorf("%s: want HOST:PORT; passwords and TLS have their own flags", flag)
	}
	addr, err := config.DialAddress(text, defaultPort)
	if err != nil {
		return "", fmt.Errorf("%s: %w", flag, err)
	}
	return addr, nil
}

func serverLogin(fileFlag, user, password, file string) (probe.Login, error) {
	if file != "" {
		var err error
		if password, err = config.ReadSecret(file); err != nil {
			return probe.Login{}, fmt.Errorf("%s: %w", fileFlag, err)
		}
	}
	return probe.Login{User: user, Password: password}, nil
}

func (c *TLSFlags) tlsConfigs() (replica, psyncd *tls.Config, err error) {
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
