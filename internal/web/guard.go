package web

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"net/http"
	"os"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"
	"golang.org/x/crypto/bcrypt"
)

// guard applies the policy in force, and replaces it on a reload.
type guard struct {
	path    string
	current atomic.Pointer[policy]
}

func newGuard(path string) (*guard, error) {
	p, err := loadPolicy(path)
	if err != nil {
		return nil, err
	}
	g := &guard{path: path}
	g.current.Store(p)
	return g, nil
}

func (g *guard) reloadOn(ctx context.Context, signals <-chan os.Signal, log zerolog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		if err := g.reload(); err != nil {
			log.Error().Err(err).Msg("HTTP config not reloaded; the old one stays in force")
		} else {
			log.Info().Str("file", g.path).Msg("HTTP config reloaded")
		}
	}
}

func (g *guard) reload() error {
	next, err := loadPolicy(g.path)
	if err != nil {
		return err
	}
	// An empty or cut-off file is valid YAML, and must not open the door.
	switch old := g.current.Load(); {
	case (old.tls == nil) != (next.tls == nil):
		return errors.New("turning TLS on or off takes a restart")
	case old.tls != nil && next.tls.ClientAuth < old.tls.ClientAuth:
		return errors.New("relaxing client_auth_type takes a restart")
	case old.users != nil && next.users == nil:
		return errors.New("the file names no user; turning passwords off takes a restart")
	}
	g.current.Store(next)
	return nil
}

func (g *guard) tlsConfig(*tls.ClientHelloInfo) (*tls.Config, error) {
	return g.current.Load().tls, nil
}

func (g *guard) protect(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := g.current.Load()
		for name, value := range p.headers {
			w.Header().Set(name, value)
		}
		switch {
		case r.URL.Path == livePath || r.URL.Path == readyPath:
			next.ServeHTTP(w, r)
		case p.limiter != nil && !p.limiter.Allow():
			http.Error(w, "too many requests", http.StatusTooManyRequests)
		case p.users != nil && !p.users.admit(r):
			w.Header().Set("WWW-Authenticate", `Basic realm="psyncd", charset="UTF-8"`)
			http.Error(w, "a user name and password are required", http.StatusUnauthorized)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// users checks basic auth against bcrypt hashes.
type users struct {
	hashes map[string][]byte
	decoy  []byte // checked for unknown names, so that they take as long as known ones
	// turn lets one slow comparison run at a time, so guessing takes at most one core.
	turn chan struct{}
	// proven maps a name to the digest of the password last found right, which
	// spares a polling page or a scraper the slow comparison.
	proven sync.Map
}

func newUsers(hashes map[string][]byte) *users {
	u := &users{hashes: hashes, turn: make(chan struct{}, 1)}
	for _, hash := range hashes {
		u.decoy = hash
	}
	return u
}

func (u *users) admit(r *http.Request) bool {
	name, password, given := r.BasicAuth()
	if !given {
		return false
	}
	hash, known := u.hashes[name]
	if !known {
		hash = u.decoy
	}
	digest := sha256.Sum256([]byte(string(hash) + password))
	if proven, _ := u.proven.Load(name); proven == digest {
		return true
	}
	select {
	case u.turn <- struct{}{}:
		defer func() { <-u.turn }()
	case <-r.Context().Done():
		return false
	}
	if bcrypt.CompareHashAndPassword(hash, []byte(password)) != nil || !known {
		return false
	}
	u.proven.Store(name, digest)
	return true
}
