package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/psyncd/psyncd/internal/promote"
)

// TLSFlags are those of a command that talks to both a replica and a psyncd.
type TLSFlags struct {
	TLS      bool   `name:"tls" help:"Use TLS to both. Every other TLS flag implies it."`
	TLSOnly  string `name:"tls-only" placeholder:"replica|psyncd" help:"Use TLS to only one of them."`
	CA       string `name:"tls-ca" placeholder:"FILE" help:"CAs to trust in place of the system's."`
	Cert     string `name:"tls-cert" and:"client" placeholder:"FILE" help:"Client certificate."`
	Key      string `name:"tls-key" and:"client" placeholder:"FILE" help:"Key of the client certificate."`
	Insecure bool   `name:"tls-insecure" help:"Accept any certificate."`
}

func (c *TLSFlags) tlsConfigs() (replica, psyncd *tls.Config, err error) {
	if !c.TLS && !c.Insecure && c.TLSOnly+c.CA+c.Cert == "" {
		return nil, nil, nil
	}
	both, err := (&statusCmd{CA: c.CA, Cert: c.Cert, Key: c.Key, Insecure: c.Insecure}).tlsConfig()
	switch c.TLSOnly {
	case "":
		return both, both, err
	case "replica":
		return both, nil, err
	case "psyncd":
		return nil, both, err
	}
	return nil, nil, errors.New("--tls-only: want replica or psyncd")
}

func promoteAddress(flag, text, _ string) (string, error) {
	if _, _, err := net.SplitHostPort(text); err != nil || strings.ContainsAny(text, "/@") {
		return "", fmt.Errorf("%s: want HOST:PORT; passwords and TLS have their own flags", flag)
	}
	return text, nil
}

func promoteLogin(fileFlag, user, password, file string) (promote.Login, error) {
	if file != "" {
		text, err := os.ReadFile(file)
		if err != nil {
			return promote.Login{}, fmt.Errorf("%s: %w", fileFlag, errors.Unwrap(err))
		}
		password = strings.TrimRight(string(text), "\r\n")
	}
	return promote.Login{User: user, Password: password}, nil
}
