package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/units"
)

func init() { register("status", "Show what a running psyncd is doing.", &statusCmd{}) }

type statusCmd struct {
	Address string `arg:"" optional:"" help:"The same as --http."`
	HTTP    string `name:"http" env:"PSYNCD_HTTP" placeholder:"ADDR" help:"The HTTP listener: HOST:PORT (default 127.0.0.1:9380) or http[s]://[user:password@]host:port."`
	Config  string `env:"PSYNCD_CONFIG" placeholder:"FILE" help:"Without an address, take it from this configuration file."`
	Watch   bool   `short:"w" xor:"watch" help:"Show it anew each second, until Ctrl-C; with --json, an object a line."`
	JSON    bool   `name:"json" xor:"output" help:"Print /api/status."`
	Probe   string `xor:"output,watch" placeholder:"live|ready" help:"Only ask /healthz or /readyz. Sends no password and accepts any certificate."`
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
	return `Without an address or --config, it takes that of /etc/psyncd/psyncd.yaml, unless there is a ./psyncd-data.

Exits with 0 if psyncd answered, whatever it said; with --probe, if the probe passed.

Examples:

	psyncd status
	psyncd status relay:9380 --watch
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
	if c.HTTP, err = c.address(); err != nil {
		return withExitCode(exitUsage, err)
	}
	client, err := c.client(timeout)
	if err != nil {
		return withExitCode(exitUsage, err)
	}
	show := func(out io.Writer) error { return c.show(ctx, client, path, out) }
	if c.Watch {
		return c.watch(ctx, out, show)
	}
	return show(out)
}

const defaultHTTP = "127.0.0.1:9380"

// address ranks its sources as "psyncd serve" does.
func (c *statusCmd) address() (string, error) {
	if c.Address != "" && c.HTTP != "" && c.HTTP != os.Getenv("PSYNCD_HTTP") {
		return "", errors.New("give the address once, with or without --http")
	}
	if given := cmp.Or(c.Address, c.HTTP); given != "" {
		return given, nil
	}
	if c.Config != "" {
		return httpOf(c.Config)
	}
	// The service may run although this user cannot read its file, or an edit has broken it.
	if file, _ := packaged.find(); file != "" {
		addr, err := httpOf(file)
		if err == nil {
			return addr, nil
		}
		fmt.Fprintf(os.Stderr, "psyncd: warning: %v; trying %s\n", err, defaultHTTP)
	}
	return defaultHTTP, nil
}

func httpOf(file string) (string, error) {
	addr, err := config.HTTPAddress(file)
	if err == nil && (addr == nil || addr.Port == 0) {
		err = fmt.Errorf("%s turns http off or gives it no fixed port, and status needs psyncd's HTTP listener", file)
	}
	return addr.String(), err
}

func (c *statusCmd) show(ctx context.Context, client *statusClient, path string, out io.Writer) error {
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
	switch {
	case !c.JSON:
		writeStatus(&text, s)
	case c.Watch:
		err = json.Compact(&text, body)
		text.WriteByte('\n')
	default:
		err = json.Indent(&text, body, "", "  ")
	}
	if err != nil {
		return err
	}
	_, err = text.WriteTo(out)
	return err
}
