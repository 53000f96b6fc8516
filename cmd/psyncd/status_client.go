package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxStatusBytes is far above the status of --max-clients replicas.
const maxStatusBytes = 256 << 20

type statusClient struct {
	http  *http.Client
	base  *url.URL // without a scheme until it is known, and never with a password
	login *url.Userinfo
}

func (c *statusCmd) client(timeout time.Duration) (*statusClient, error) {
	base, err := statusURL(c.HTTP)
	if err != nil {
		return nil, err
	}
	login := base.User
	base.User = nil
	if c.Probe != "" {
		login = nil
	} else if login, err = c.login(login); err != nil {
		return nil, err
	}
	settings, err := c.tlsConfig()
	if err != nil {
		return nil, err
	}
	if c.CA != "" || c.Cert != "" || c.Insecure {
		if base.Scheme == "http" {
			return nil, errors.New("--http is an http:// URL, but a --tls flag was given")
		}
		base.Scheme = "https"
	}
	return &statusClient{base: base, login: login, http: &http.Client{
		Timeout:       timeout,
		Transport:     &http.Transport{TLSClientConfig: settings, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// statusURL also takes what "serve --http" takes, since both read PSYNCD_HTTP.
func statusURL(addr string) (*url.URL, error) {
	addr = strings.TrimSpace(addr)
	if strings.EqualFold(addr, "off") {
		return nil, errors.New("--http or PSYNCD_HTTP is off, and status needs psyncd's HTTP listener")
	}
	if _, err := strconv.ParseUint(addr, 10, 16); err == nil {
		addr = ":" + addr
	}
	if !strings.Contains(addr, "://") {
		if fields := strings.Fields(addr); len(fields) == 2 {
			addr = net.JoinHostPort(strings.Trim(fields[0], "[]"), fields[1])
		}
		addr = "//" + addr
	}
	u, err := url.Parse(addr)
	// The parser's error is left out: it would repeat a password.
	if err != nil || u.Host == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") ||
		(u.Scheme == "" && u.Port() == "") || (u.Scheme != "" && u.Scheme != "http" && u.Scheme != "https") {
		return nil, errors.New("--http: want HOST:PORT or http[s]://[user:password@]host:port, with the password percent-encoded")
	}
	if host := u.Hostname(); host == "" || host == "*" || net.ParseIP(host).IsUnspecified() {
		u.Host = net.JoinHostPort("127.0.0.1", u.Port())
	}
	return u, nil
}

func (c *statusCmd) login(fromURL *url.Userinfo) (*url.Userinfo, error) {
	user, password := c.User, c.Password
	if c.PasswordFile != "" {
		text, err := os.ReadFile(c.PasswordFile)
		if err == nil {
			text, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), text)
		}
		if err != nil {
			return nil, fmt.Errorf("--http-password-file: %w", err)
		}
		password = strings.TrimRight(string(text), "\r\n")
	}
	if user == "" {
		user = fromURL.Username()
	}
	if password == "" {
		password, _ = fromURL.Password()
	}
	switch {
	case user != "":
		return url.UserPassword(user, password), nil
	case password != "":
		return nil, errors.New("a password was given without --http-user")
	}
	return nil, nil
}

func (c *statusCmd) tlsConfig() (*tls.Config, error) {
	// Like a kubelet's, a probe sends no secret and trusts nothing in the answer.
	settings := &tls.Config{InsecureSkipVerify: c.Insecure || c.Probe != ""} //nolint:gosec // see above
	if c.CA != "" {
		pem, err := os.ReadFile(c.CA)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
		settings.RootCAs = x509.NewCertPool()
		if !settings.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--tls-ca: %s holds no PEM certificate", c.CA)
		}
	}
	if c.Cert != "" {
		pair, err := tls.LoadX509KeyPair(c.Cert, c.Key)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		settings.Certificates = []tls.Certificate{pair}
	}
	return settings, nil
}

func (c *statusClient) get(ctx context.Context, path string) ([]byte, error) {
	if c.base.Scheme == "" {
		// Find out without the password, which must not go in the clear to a TLS port.
		c.base.Scheme = "http"
		code, body, err := c.request(ctx, "healthz", nil)
		if err != nil {
			c.base.Scheme = "" // --watch asks again
			return nil, err
		}
		if code == http.StatusBadRequest && bytes.Contains(body, []byte("HTTPS server")) {
			c.base.Scheme = "https"
		}
	}
	code, body, err := c.request(ctx, path, c.login)
	switch {
	case err != nil:
		return nil, err
	case code == http.StatusOK:
		return body, nil
	case code == http.StatusUnauthorized && c.login == nil:
		return nil, fmt.Errorf("%s wants a password; give --http-user and --http-password-file", c.base.Host)
	case code == http.StatusUnauthorized:
		return nil, fmt.Errorf("%s refused the password of user %q", c.base.Host, c.login.Username())
	}
	return nil, fmt.Errorf("%s answered %d: %.100q", c.base.JoinPath(path), code, bytes.TrimSpace(body))
}

func (c *statusClient) request(ctx context.Context, path string, login *url.Userinfo) (code int, body []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.base.JoinPath(path).String(), nil)
	if err != nil {
		return 0, nil, err
	}
	if password, given := login.Password(); given {
		request.SetBasicAuth(login.Username(), password)
	}
	response, err := c.http.Do(request)
	if err != nil {
		hint := "is psyncd running, and is this its --http address?"
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			hint = "give its CA with --tls-ca, and a name that its certificate has with --http"
		} else if strings.Contains(err.Error(), "certificate required") {
			hint = "give --tls-cert and --tls-key"
		}
		return 0, nil, fmt.Errorf("asking %s: %w; %s", c.base, errors.Unwrap(err), hint)
	}
	defer func() { _ = response.Body.Close() }()
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxStatusBytes)); err != nil {
		return 0, nil, fmt.Errorf("reading the answer of %s: %w", c.base, err)
	}
	return response.StatusCode, body, nil
}
