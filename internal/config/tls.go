package config

import (
	"crypto/tls"
	"crypto/x509"
	"strings"
	"time"
)

// upstreamTLS returns the configuration of psyncd's own connections, and that of
// applications' tunnels, which must not borrow psyncd's certificate.
func (p *parser) upstreamTLS(f *Flags, upstream upstreamURL) (own, tunnel *tls.Config) {
	insecure := p.boolean(f.UpstreamTLSInsecure)
	options := []Text{f.UpstreamTLSCA, f.UpstreamTLSCert, f.UpstreamTLSKey, f.UpstreamTLSServerName, f.TunnelTLSCert, f.TunnelTLSKey}
	if insecure {
		options = append(options, Text(f.UpstreamTLSInsecure))
		p.warnf(Text(f.UpstreamTLSInsecure), "the upstream's certificate is not verified")
	}
	on := upstream.tls
	for _, option := range options {
		if option.given() && upstream.hasScheme && !upstream.tls {
			p.failf(option, "the upstream's URL is without TLS; start it with rediss")
			return nil, nil
		}
		on = on || option.given()
	}
	if !on {
		return nil, nil
	}
	own = &tls.Config{
		MinVersion:         tls.VersionTLS12,
		RootCAs:            p.certPool(f.UpstreamTLSCA),
		ServerName:         f.UpstreamTLSServerName.trimmed(),
		InsecureSkipVerify: insecure,
	}
	tunnel = own.Clone()
	own.Certificates = p.keyPair(f.UpstreamTLSCert, f.UpstreamTLSKey)
	tunnel.Certificates = p.keyPair(f.TunnelTLSCert, f.TunnelTLSKey)
	return own, tunnel
}

func (p *parser) listenerTLS(f *Flags) *tls.Config {
	if !f.TLSCert.given() && !f.TLSKey.given() {
		if f.TLSClientCA.given() {
			p.failf(f.TLSClientCA, "needs --tls-cert and --tls-key")
		}
		return nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: p.keyPair(f.TLSCert, f.TLSKey)}
	if f.TLSClientCA.given() {
		config.ClientCAs, config.ClientAuth = p.certPool(f.TLSClientCA), tls.RequireAndVerifyClientCert
	}
	return config
}

// pem returns the file that s names, or s itself if it is PEM text: a key can
// come from the environment, and must not be quoted as a missing file.
func (p *parser) pem(s Text) (string, bool) {
	if strings.Contains(s.text(), "-----BEGIN") {
		return s.text(), true
	}
	if encodedBegin := "LS0tLS1CRUdJT"; strings.HasPrefix(s.trimmed(), encodedBegin) {
		p.failf(s, "this is PEM in base64; decode it, or name a file")
		return "", false
	}
	text, err := readText(s.path())
	return text, p.ok(s, err)
}

func (p *parser) certPool(s Text) *x509.CertPool {
	if !s.given() {
		return nil
	}
	pool := x509.NewCertPool()
	if text, ok := p.pem(s); ok && !pool.AppendCertsFromPEM([]byte(text)) {
		p.failf(s, "no PEM certificate found")
	}
	return pool
}

func (p *parser) keyPair(cert, key Text) []tls.Certificate {
	switch {
	case !cert.given() && !key.given():
		return nil
	case !key.given():
		p.failf(cert, "needs --%s", key.name)
		return nil
	case !cert.given():
		p.failf(key, "needs --%s", cert.name)
		return nil
	}
	certPEM, certOK := p.pem(cert)
	keyPEM, keyOK := p.pem(key)
	if !certOK || !keyOK {
		return nil
	}
	if strings.Contains(keyPEM, "ENCRYPTED") {
		p.failf(key, "the key has a passphrase; remove it with openssl pkey")
		return nil
	}
	pair, err := tls.X509KeyPair([]byte(certPEM), []byte(keyPEM))
	if err != nil {
		p.failf(cert, "with --%s: %w", key.name, err)
		return nil
	}
	if pair.Leaf != nil && time.Now().After(pair.Leaf.NotAfter) {
		p.warnf(cert, "the certificate expired on %s", pair.Leaf.NotAfter.Format(time.DateOnly))
	}
	return []tls.Certificate{pair}
}
