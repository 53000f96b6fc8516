package web

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	toolkit "github.com/prometheus/exporter-toolkit/web"
	"go.yaml.in/yaml/v3"
	"golang.org/x/crypto/bcrypt"
	"golang.org/x/time/rate"
)

// policy is a web config with everything that it names already read.
//
// The toolkit's own server reads the files anew for each request, so a bad one
// fails every request and an emptied one lets everybody in. Only its format and
// its TLS settings are used here.
type policy struct {
	tls     *tls.Config // nil for plain HTTP
	users   *users      // nil if no password is asked for
	headers map[string]string
	limiter *rate.Limiter // nil without a limit
}

// CheckConfig reports whether Serve would accept the web config at path. An empty path is valid.
func CheckConfig(path string) error {
	_, err := loadPolicy(path)
	return err
}

func loadPolicy(path string) (*policy, error) {
	if path == "" {
		return &policy{}, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("reading the HTTP config: %w", err)
	}
	p, err := parsePolicy(text, filepath.Dir(path))
	if err != nil {
		return nil, fmt.Errorf("HTTP config %s: %w", path, err)
	}
	return p, nil
}

// quotedValue is how the YAML library cites a misplaced value, which may be a secret.
var quotedValue = regexp.MustCompile("(?s) `.*?` into")

// allowedHeaders are those that the toolkit lets a config set.
var allowedHeaders = []string{
	"Content-Security-Policy", "Strict-Transport-Security", "X-Content-Type-Options", "X-Frame-Options", "X-Xss-Protection",
}

func parsePolicy(text []byte, dir string) (*policy, error) {
	config := toolkit.Config{
		TLSConfig:  toolkit.TLSConfig{MinVersion: tls.VersionTLS12, MaxVersion: tls.VersionTLS13},
		HTTPConfig: toolkit.HTTPConfig{HTTP2: true},
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(&config); err != nil && !errors.Is(err, io.EOF) {
		return nil, errors.New(quotedValue.ReplaceAllString(err.Error(), " into"))
	}

	p := &policy{headers: config.HTTPConfig.Header}
	for name := range p.headers {
		if !slices.Contains(allowedHeaders, http.CanonicalHeaderKey(name)) {
			return nil, fmt.Errorf("header %q cannot be set; these can: %s", name, strings.Join(allowedHeaders, ", "))
		}
	}
	if limit := config.RateLimiterConfig; limit.Interval != 0 {
		if limit.Burst < 1 {
			return nil, errors.New("rate_limit needs a burst of at least 1")
		}
		p.limiter = rate.NewLimiter(rate.Every(limit.Interval), limit.Burst)
	}
	if len(config.Users) > 0 {
		hashes := make(map[string][]byte, len(config.Users))
		for name, hash := range config.Users {
			if _, err := bcrypt.Cost([]byte(hash)); err != nil {
				return nil, fmt.Errorf("the password of user %q is not a bcrypt hash; make one with: htpasswd -nBC 10 USER", name)
			}
			hashes[name] = []byte(hash)
		}
		p.users = newUsers(hashes)
	}
	if config.TLSConfig.IsEnabled() {
		config.TLSConfig.SetDirectory(dir)
		var err error
		if p.tls, err = loadTLS(&config); err != nil {
			return nil, fmt.Errorf("tls_server_config: %w", err)
		}
	}
	return p, nil
}

func loadTLS(config *toolkit.Config) (*tls.Config, error) {
	settings, err := toolkit.ConfigToTLSConfig(&config.TLSConfig)
	if err != nil {
		return nil, err
	}
	// The toolkit's callback reads the files on each handshake. Keep what it gives now.
	certificate, err := settings.GetCertificate(nil)
	if err != nil {
		return nil, err
	}
	settings.Certificates, settings.GetCertificate = []tls.Certificate{*certificate}, nil

	if settings.ClientCAs != nil && settings.ClientCAs.Equal(x509.NewCertPool()) {
		return nil, errors.New("the client CA holds no PEM certificate")
	}
	required := settings.ClientAuth == tls.RequireAnyClientCert || settings.ClientAuth == tls.RequireAndVerifyClientCert
	if settings.VerifyPeerCertificate != nil && !required {
		return nil, errors.New("client_allowed_sans needs a client_auth_type that requires a certificate")
	}
	// A resumed session would skip the checks of a config loaded since.
	settings.SessionTicketsDisabled = true
	if config.HTTPConfig.HTTP2 {
		settings.NextProtos = []string{"h2"}
	}
	settings.NextProtos = append(settings.NextProtos, "http/1.1")
	return settings, nil
}
