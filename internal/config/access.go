package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"github.com/psyncd/psyncd/internal/auth"
)

// Access is the part of the configuration that a reload replaces.
type Access struct {
	Username, Password             string
	SentinelUser, SentinelPassword string
	PSYNCCommand                   string

	// Each is nil for plain TCP. UpstreamTLS also covers Sentinel and Cluster look-ups.
	UpstreamTLS, TunnelTLS, ListenerTLS *tls.Config

	Users *auth.Users
}

func (p *parser) access(f *Flags, upstream upstreamURL) Access {
	var a Access
	user := p.strongest(f.UpstreamUser, partOf(f.Upstream, upstream.user))
	a.Username = user.trimmed()
	password := p.strongest(f.UpstreamPassword, f.UpstreamPasswordFile, partOf(f.Upstream, upstream.password))
	a.Password = p.secret(password)
	if a.Username != "" && !password.given() {
		p.failf(user, "a user without a password; write redis://USER:PASSWORD@HOST, "+
			"redis://:PASSWORD@HOST for the default user, or set --upstream-password")
	}

	password = p.strongest(f.SentinelPassword, f.SentinelPasswordFile)
	a.SentinelUser, a.SentinelPassword = f.SentinelUser.trimmed(), p.secret(password)
	if a.SentinelUser != "" && !password.given() {
		p.failf(f.SentinelUser, "needs --sentinel-password")
	}
	if password.given() && upstream.Discovery != Sentinel {
		p.warnf(password, "unused, since the upstream is not a redis+sentinel:// URL")
	}

	command := p.strongest(f.UpstreamPSYNCCommand, f.UpstreamPSYNCCommandFile)
	if a.PSYNCCommand = p.secret(command); strings.ContainsFunc(a.PSYNCCommand, unicode.IsSpace) {
		p.failf(command, "a command's name has no spaces")
	}

	a.UpstreamTLS, a.TunnelTLS = p.upstreamTLS(f, upstream)
	a.ListenerTLS = p.listenerTLS(f)
	a.Users = p.users(f).Inherit(a.Username, a.Password)
	return a
}

// partOf makes a setting of a piece of s.
func partOf(s Text, value string) Text {
	s.values = []string{value}
	return s
}

// strongest picks, among ways to give one value, that of the highest layer.
func (p *parser) strongest(ways ...Text) Text {
	var best Text
	for _, s := range ways {
		if s.given() && s.layer > best.layer {
			best = s
		}
	}
	for _, s := range ways {
		if s.given() && s.layer == best.layer && s.name != best.name && s.text() != best.text() {
			p.failf(s, "conflicts with %s; give only one", best.name)
		}
	}
	return best
}

// secret returns the value of s or, for a -file setting, of its file.
func (p *parser) secret(s Text) string {
	if !strings.HasSuffix(s.name, "-file") {
		return s.text()
	}
	secret, err := readSecret(s.path())
	p.ok(s, hidePath(err))
	return secret
}

// hidePath keeps a secret that was given in place of its file's path out of the error.
func hidePath(err error) error {
	var failed *fs.PathError
	if !errors.As(err, &failed) {
		return err
	}
	if _, err := os.Lstat(failed.Path); err == nil {
		return failed
	}
	if dir, _ := filepath.Split(failed.Path); len(dir) > 1 {
		if _, err := os.Stat(dir); err == nil {
			return failed
		}
	}
	return fmt.Errorf("%w; this setting takes the path of a file", failed.Err)
}

func (p *parser) users(f *Flags) *auth.Users {
	var list []auth.User
	requirepass := p.strongest(f.Requirepass, f.RequirepassFile)
	if password := p.secret(requirepass); password != "" {
		if user, err := auth.NewUser(auth.DefaultUser, auth.All, password); p.ok(requirepass, err) {
			list = append(list, user)
		}
	}
	for i, spec := range f.User.values {
		if user, err := parseUser(spec); err != nil {
			p.failf(Text(f.User), "entry %d: %w", i+1, err)
		} else {
			list = append(list, user)
		}
	}
	if f.UsersFile.given() {
		fromFile, err := readUsers(f.UsersFile.path())
		// A write that failed leaves an empty file, and others would be let in.
		if p.ok(f.UsersFile, hidePath(err)) && len(fromFile) == 0 {
			p.failf(f.UsersFile, "%s names no user; add one, or remove the setting", f.UsersFile.path())
		}
		list = append(list, fromFile...)
	}
	users, err := auth.NewUsers(list...)
	if err != nil {
		p.errs = append(p.errs, err)
	}
	return users
}

var (
	secondUser      = regexp.MustCompile(`(?i)[,;\s][^:\s]+:(replica|monitor|admin):`)
	trailingComment = regexp.MustCompile(`[^:\s]\s+#`)
)

func parseUser(spec string) (auth.User, error) {
	fields := strings.SplitN(spec, ":", 3)
	if len(fields) != 3 {
		return auth.User{}, errors.New("want NAME:ROLE:PASSWORD")
	}
	for i := range fields {
		fields[i] = strings.TrimSpace(fields[i])
	}
	name, role, password := fields[0], fields[1], fields[2]
	rights, err := auth.ParseRole(role)
	switch {
	case err != nil:
		return auth.User{}, fmt.Errorf("want NAME:ROLE:PASSWORD; %w", err)
	case strings.ContainsFunc(name, func(r rune) bool { return r == ' ' || r == '"' || !unicode.IsPrint(r) }):
		return auth.User{}, errors.New("a user's name has no spaces, quotes or invisible characters")
	case secondUser.MatchString(password):
		return auth.User{}, errors.New("this looks like several users; give each a line or a flag of its own")
	}
	return auth.NewUser(name, rights, password)
}

func readUsers(path string) ([]auth.User, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	var users []auth.User
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		user, err := parseUser(line)
		if err == nil && trailingComment.MatchString(line) {
			err = errors.New("a # after a space may be a comment or part of the password; " +
				"move a comment to its own line, or give the password as a hash")
		}
		if err != nil {
			return nil, fmt.Errorf("%s: line %d: %w", path, i+1, err)
		}
		users = append(users, user)
	}
	return users, nil
}

// checkExposure refuses access settings that would open c's Redis listeners to the network.
func (c *Config) checkExposure(a Access) error {
	if c.AllowUnauthenticated || a.checksCertificates() {
		return nil
	}
	if offLoopback(c.Listen) && !a.Users.Required() {
		return fmt.Errorf("%s: anyone who can reach %s could copy all the data; set --requirepass, --user or "+
			"--tls-client-ca, or pass --allow-unauthenticated if that is meant", c.resolved.Listen.where, c.Listen)
	}
	// Applications log in to the origin, so psyncd's own users do not guard this listener.
	if offLoopback(c.ClientListen) && a.Password == "" {
		return fmt.Errorf("%s: anyone who can reach %s would be passed to an upstream that has no password; set one there and "+
			"in --upstream-password, set --tls-client-ca, or pass --allow-unauthenticated if that is meant",
			c.resolved.ClientListen.where, c.ClientListen)
	}
	return c.checkReadExposure(a)
}

// OriginGuardsClients reports whether only the origin's password keeps strangers from the client listener.
func (c *Config) OriginGuardsClients() bool {
	return offLoopback(c.ClientListen) && !c.AllowUnauthenticated && !c.Access.checksCertificates()
}

func (a Access) checksCertificates() bool {
	return a.ListenerTLS != nil && a.ListenerTLS.ClientAuth == tls.RequireAndVerifyClientCert
}

// lostIn names a protection that next would turn off, as an emptied or cut file does.
func (a Access) lostIn(next Access) string {
	switch {
	case a.Users.Required() && !next.Users.Required():
		return "passwords"
	case a.ListenerTLS != nil && next.ListenerTLS == nil:
		return "TLS on the listeners"
	case a.checksCertificates() && !next.checksCertificates():
		return "client certificates"
	case a.UpstreamTLS != nil && next.UpstreamTLS == nil:
		return "TLS to the upstream"
	}
	return ""
}

func offLoopback(addr *net.TCPAddr) bool { return addr != nil && !addr.IP.IsLoopback() }
