package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/units"
)

func init() { register("status", "Show what a running psyncd is doing.", &statusCmd{}) }

type statusCmd struct {
	HTTP    string `name:"http" env:"PSYNCD_HTTP" default:"127.0.0.1:9380" placeholder:"ADDR" help:"The HTTP listener: HOST:PORT (default 127.0.0.1:9380) or http[s]://[user:password@]host:port."`
	JSON    bool   `name:"json" xor:"output" help:"Print /api/status."`
	Probe   string `xor:"output" placeholder:"live|ready" help:"Only ask /healthz or /readyz. Sends no password and accepts any certificate."`
	Timeout string `default:"5s" help:"How long to wait for the answer."`

	User         string `name:"http-user" env:"PSYNCD_HTTP_USER" placeholder:"NAME" help:"User for basic auth."`
	Password     string `name:"http-password" env:"PSYNCD_HTTP_PASSWORD" placeholder:"PASSWORD" help:"Password for basic auth."`
	PasswordFile string `name:"http-password-file" env:"PSYNCD_HTTP_PASSWORD_FILE" placeholder:"FILE" help:"File that holds that password."`
	CA           string `name:"tls-ca" placeholder:"FILE" help:"CA to trust in place of the system's."`
	Cert         string `name:"tls-cert" and:"client" placeholder:"FILE" help:"Client certificate."`
	Key          string `name:"tls-key" and:"client" placeholder:"FILE" help:"Key of the client certificate."`
	Insecure     bool   `name:"tls-insecure" help:"Accept any certificate."`
}

func (*statusCmd) Help() string {
	return `Exits with 0 if psyncd answered, whatever it said; with --probe, if the probe passed.

Examples:

	psyncd status
	psyncd status --json | jq '.replicas[].lag_bytes'
	psyncd status --http relay:9380 --tls-ca ca.pem --http-user ops --http-password-file ops.pass
	psyncd status --probe ready`
}

func (c *statusCmd) Run(ctx context.Context) error { return c.run(ctx, os.Stdout) }

func (c *statusCmd) run(ctx context.Context, out io.Writer) error {
	path, known := map[string]string{"": "api/status", "live": "healthz", "ready": "readyz"}[c.Probe]
	if !known {
		return withExitCode(exitUsage, errors.New("--probe: want live or ready"))
	}
	timeout, err := units.ParseDuration(c.Timeout)
	if err != nil {
		return withExitCode(exitUsage, fmt.Errorf("--timeout: %w", err))
	}
	client, err := c.client(timeout)
	if err != nil {
		return withExitCode(exitUsage, err)
	}
	body, err := client.get(ctx, path)
	if err != nil {
		return err
	}
	if c.Probe != "" {
		_, err := fmt.Fprintln(out, "ok")
		return err
	}

	var s status.Status
	if err := json.Unmarshal(body, &s); err != nil || s.Upstream.State == "" {
		return fmt.Errorf("%s answered, but not as psyncd does; is it psyncd's --http address?", client.base.Host)
	}
	var text bytes.Buffer
	if !c.JSON {
		writeStatus(&text, s)
	} else if err := json.Indent(&text, body, "", "  "); err != nil {
		return err
	}
	_, err = text.WriteTo(out)
	return err
}
