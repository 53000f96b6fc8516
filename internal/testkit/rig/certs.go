package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"time"
)

// Certs is a private CA and one certificate from it, good for both servers and clients.
type Certs struct {
	CA, Cert, Key string // PEM files
	Leaf          *x509.Certificate

	t     T
	ca    *x509.Certificate
	caKey *ecdsa.PrivateKey
	key   *ecdsa.PrivateKey
}

// NewCerts makes a new CA and a certificate for localhost, 127.0.0.1 and ::1.
func NewCerts(t T) *Certs {
	t.Helper()
	root := &Certs{t: t, CA: filepath.Join(t.TempDir(), "ca.pem")}
	root.ca, root.caKey = root.sign(&x509.Certificate{
		Subject:               pkix.Name{CommonName: "rig CA " + rand.Text()},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	})
	writePEM(t, root.CA, "CERTIFICATE", root.ca.Raw)
	return root.Issue("localhost", "127.0.0.1", "::1")
}

// Issue makes another certificate from the same CA. The first name is its common name.
func (c *Certs) Issue(name string, more ...string) *Certs {
	c.t.Helper()
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range append([]string{name}, more...) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	issued, dir := *c, c.t.TempDir()
	issued.Cert, issued.Key = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	issued.Leaf, issued.key = c.sign(template)
	key, err := x509.MarshalPKCS8PrivateKey(issued.key)
	must(c.t, "encoding a key", err)
	writePEM(c.t, issued.Cert, "CERTIFICATE", issued.Leaf.Raw)
	writePEM(c.t, issued.Key, "PRIVATE KEY", key)
	return &issued
}

// sign gives the template a new key and signs it: by the CA or, if there is none yet, by itself.
func (c *Certs) sign(template *x509.Certificate) (*x509.Certificate, *ecdsa.PrivateKey) {
	c.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(c.t, "making a key", err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(0, 0, 7)
	parent, signer := c.ca, c.caKey
	if parent == nil {
		parent, signer = template, key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, &key.PublicKey, signer)
	must(c.t, "signing a certificate", err)
	cert, err := x509.ParseCertificate(der)
	must(c.t, "parsing a certificate", err)
	return cert, key
}

// Client trusts the CA and presents the certificate.
func (c *Certs) Client() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(c.ca)
	return &tls.Config{
		RootCAs:      roots,
		Certificates: []tls.Certificate{{Certificate: [][]byte{c.Leaf.Raw}, PrivateKey: c.key}},
		MinVersion:   tls.VersionTLS12,
	}
}

func writePEM(t T, path, kind string, der []byte) {
	t.Helper()
	must(t, "writing "+path, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
}
