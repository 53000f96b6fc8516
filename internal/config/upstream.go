package config

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// Discovery is how the master is found.
type Discovery string

// The kinds of Discovery, as they are spelled in a URL's scheme.
const (
	Direct   Discovery = ""
	Sentinel Discovery = "sentinel"
	Cluster  Discovery = "cluster"
)

const clusterSlots = 16384

// Upstream says where the master is. It holds no secret.
type Upstream struct {
	Discovery  Discovery
	Addrs      []string // the master, the Sentinels, or some Cluster nodes
	MasterName string
	Slot       int
	// Shard says that Slot only picks the shard, once.
	Shard bool
}

// String is HOST:PORT or a URL without credentials.
func (u Upstream) String() string {
	hosts := strings.Join(u.Addrs, ",")
	switch u.Discovery {
	case Sentinel:
		return fmt.Sprintf("redis+sentinel://%s/%s", hosts, url.PathEscape(u.MasterName))
	case Cluster:
		if u.Shard {
			return fmt.Sprintf("redis+cluster://%s/shard/%d", hosts, u.Slot)
		}
		return fmt.Sprintf("redis+cluster://%s/%d", hosts, u.Slot)
	default:
		return hosts
	}
}

// upstreamURL is all that --upstream can say.
type upstreamURL struct {
	Upstream
	hasScheme, tls bool
	user, password string
}

var (
	anyScheme   = regexp.MustCompile(`^([A-Za-z][A-Za-z+-]*)://`)
	knownScheme = regexp.MustCompile(`^(?:redis|valkey)(s?)(?:\+(sentinel|cluster))?$`)
	escape      = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
)

// parseUpstream does without url.Parse, which takes neither several hosts nor
// an unescaped password, and whose errors quote the password.
func parseUpstream(text string) (u upstreamURL, err error) {
	if m := anyScheme.FindStringSubmatch(text); m != nil {
		scheme := knownScheme.FindStringSubmatch(strings.ToLower(m[1]))
		if scheme == nil {
			return u, errors.New("the scheme must be redis or rediss, alone or with +sentinel or +cluster")
		}
		u.hasScheme, u.tls, u.Discovery = true, scheme[1] != "", Discovery(scheme[2])
		text = text[len(m[0]):]
	}
	if at := strings.LastIndex(text, "@"); at >= 0 {
		if u.user, u.password, err = parseUserinfo(text[:at]); err != nil {
			return u, err
		}
		text = text[at+1:]
	}
	if strings.ContainsAny(text, "?#") {
		return u, errors.New("the URL takes no options after ? or #; each has a flag")
	}
	hosts, path, _ := strings.Cut(text, "/")
	if err := u.parseHosts(hosts); err != nil {
		return u, err
	}
	err = u.parsePath(strings.TrimSuffix(path, "/"))
	return u, err
}

func parseUserinfo(text string) (user, password string, err error) {
	user, password, _ = strings.Cut(text, ":")
	if user, err = unescape(user); err != nil {
		return "", "", err
	}
	password, err = unescape(password)
	return user, password, err
}

// unescape takes text that is percent-encoded or text that plainly is not.
func unescape(text string) (string, error) {
	if !escape.MatchString(text) {
		return text, nil
	}
	decoded, err := url.PathUnescape(text)
	if err != nil || strings.ContainsAny(text, "@/") {
		return "", errors.New("the URL mixes %XX escapes with a bare %, @ or /, which is ambiguous; " +
			"write those as %25, %40 and %2F, or use --upstream-password")
	}
	return decoded, nil
}

func (u *Upstream) parseHosts(hosts string) error {
	defaultPort := "6379"
	if u.Discovery == Sentinel {
		defaultPort = "26379"
	}
	for host := range strings.SplitSeq(hosts, ",") {
		// In a URL the % before an IPv6 zone is escaped.
		addr, err := dialAddress(strings.Replace(host, "%25", "%", 1), defaultPort)
		if err != nil {
			return err
		}
		u.Addrs = append(u.Addrs, addr)
	}
	if u.Discovery == Direct && len(u.Addrs) > 1 {
		return errors.New("several hosts need a redis+sentinel:// or redis+cluster:// URL")
	}
	return nil
}

func (u *Upstream) parsePath(path string) (err error) {
	switch u.Discovery {
	case Sentinel:
		if path == "" || strings.Contains(path, "/") {
			return errors.New("a Sentinel URL ends with the master's name, as in redis+sentinel://HOST:26379/mymaster")
		}
		u.MasterName, err = unescape(path)
	case Cluster:
		path, u.Shard = strings.CutPrefix(path, "shard/")
		if u.Slot, err = strconv.Atoi(path); err != nil || u.Slot < 0 || u.Slot >= clusterSlots {
			return errors.New("a Cluster URL ends with a slot of the shard, from 0 to 16383, as in redis+cluster://HOST:6379/shard/0")
		}
	default:
		if path != "" && path != "0" {
			return errors.New("replication covers every database; remove what follows the port")
		}
	}
	return err
}
