package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"
)

// Config is the validated configuration. Sizes and limits are 0 for auto or off.
type Config struct {
	Upstream     Upstream
	Peers        []string
	Compress     bool
	AnnounceIP   string
	AnnouncePort int

	AckFsynced      bool
	AckReplicas     int
	HoldEmptyOrigin bool

	// ClientListen and HTTP are nil when off.
	Listen, ClientListen, HTTP *net.TCPAddr
	AllowUnauthenticated       bool
	MaxClients                 int
	HTTPConfig                 string
	Pprof                      bool

	Reads

	Dir           string
	MaxDisk       int64
	Fsync         string // everysec, always or no
	RestoreWindow time.Duration

	MaxReplay     int64
	NoReplay      bool
	MaxStale      time.Duration
	ReplTimeout   time.Duration
	SnapshotFrom  []string // origin, replicas, local or HOST:PORT
	LocalServer   string
	LocalArgs     []string
	BatchWindow   time.Duration
	SyncBandwidth int64
	MaxTransfers  int

	TrustUsers    []string
	TrustNetworks []netip.Prefix

	LogLevel  zerolog.Level
	LogFormat string // auto, json or console

	Access Access
	// Warnings name what is allowed but probably not meant.
	Warnings []string

	flags    Flags // as given, for Reload
	environ  []string
	resolved Flags  // with the environment, the file and the defaults
	inForce  Access // as of the last Reload
}

// Load combines flags, environ (as from os.Environ) and the file that they
// name, and reads the secrets and certificates.
func Load(flags Flags, environ []string) (*Config, error) {
	c, err := load(flags, environ)
	if err != nil {
		return nil, err
	}
	if err := c.checkExposure(c.Access); err != nil {
		return nil, err
	}
	c.inForce = c.Access
	return c, nil
}

// StoreDir returns the store that a configuration file names, without reading
// its secrets. Without a file it is the default one.
func StoreDir(file string) (string, error) {
	var f Flags
	all := f.settings()
	applyEnv(all, []string{"PSYNCD_CONFIG=" + file})
	if f.Config.given() {
		if err := applyFile(all, f.Config.path()); err != nil {
			return "", err
		}
	}
	return f.Dir.path(), nil
}

// Reload reads the files again and returns what a process running with c can
// adopt. Its warnings include the changes that need a restart.
func (c *Config) Reload() (_ Access, warnings []string, _ error) {
	next, err := load(c.flags, c.environ)
	if err != nil {
		return Access{}, nil, err
	}
	// Another upstream's password must not be sent to the one in use.
	if next.Upstream.String() != c.Upstream.String() {
		return Access{}, nil, fmt.Errorf("%s: a different upstream needs a restart", next.resolved.Upstream.where)
	}
	// The listeners that count are those already bound.
	if err := c.checkExposure(next.Access); err != nil {
		return Access{}, nil, err
	}
	if lost := c.inForce.lostIn(next.Access); lost != "" {
		return Access{}, nil, fmt.Errorf("turning off %s needs a restart", lost)
	}
	c.inForce, warnings = next.Access, next.Warnings
	before, after := c.resolved, next.resolved
	old := before.settings()
	for i, s := range after.settings() {
		if !reloadable(s.name) && s.name != "upstream" && !slices.Equal(s.values, old[i].values) {
			warnings = append(warnings, s.name+" changed, which takes effect at the next start")
		}
	}
	return next.Access, warnings, nil
}

// reloadable reports whether Reload adopts the named setting.
func reloadable(name string) bool {
	return slices.ContainsFunc([]string{"user", "pass", "psync-command", "tls-"}, func(part string) bool {
		return strings.Contains(name, part)
	})
}

func load(flags Flags, environ []string) (*Config, error) {
	c := &Config{flags: flags, environ: environ, resolved: flags}
	f := &c.resolved
	all := f.settings()
	p := &parser{warnings: applyEnv(all, environ)}
	if f.Config.given() {
		if err := applyFile(all, f.Config.path()); err != nil {
			return nil, err
		}
		// A write that failed leaves an empty file, and psyncd would follow the default upstream.
		if !f.Upstream.given() {
			p.warnf(f.Config, "%s names no upstream; using %s", f.Config.path(), f.Upstream.text())
		}
	}

	upstream, err := parseUpstream(f.Upstream.trimmed())
	if !p.ok(f.Upstream, err) {
		// Most other settings are judged against it.
		return nil, errors.Join(p.errs...)
	}
	c.Upstream = upstream.Upstream
	c.Peers = p.peers(f.Peer)
	c.Compress = p.oneOf(f.UpstreamCompression, "none", "zstd") == "zstd"
	if f.AnnounceIP.given() {
		c.AnnounceIP, err = parseHost(f.AnnounceIP.trimmed())
		p.ok(f.AnnounceIP, err)
	}
	c.AnnouncePort = p.integerOrOff(f.AnnouncePort, math.MaxUint16)
	c.AckFsynced, c.AckReplicas = p.ack(f.Ack)
	c.HoldEmptyOrigin = p.oneOf(f.OnEmptyOrigin, "follow", "hold") == "hold"

	c.Listen = p.listener(f.Listen)
	c.ClientListen = p.listenerOrOff(f.ClientListen)
	c.Reads = p.reads(f, c.Upstream)
	c.HTTP = p.listenerOrOff(f.HTTP)
	c.AllowUnauthenticated = p.boolean(f.AllowUnauthenticated)
	c.MaxClients = p.integer(f.MaxClients, 1, maxConnections)
	c.HTTPConfig = f.HTTPConfig.path()
	c.Pprof = p.boolean(f.Pprof)
	p.checkAddresses(c)

	c.Dir = f.Dir.path()
	c.MaxDisk = p.sizeOrAuto(f.MaxDisk)
	c.Fsync = p.oneOf(f.Fsync, "everysec", "always", "no")
	c.RestoreWindow = p.durationOrOff(f.RestoreWindow)

	if c.NoReplay = f.MaxReplay.word() == "none"; !c.NoReplay {
		c.MaxReplay = p.sizeOrAuto(f.MaxReplay)
	}
	if !f.MaxStale.off() {
		// An idle, healthy psyncd is up to a second behind, for all it can prove.
		c.MaxStale = p.duration(f.MaxStale, time.Second)
	}
	c.TrustUsers, c.TrustNetworks = p.trust(f.TrustReplicas)
	c.ReplTimeout = p.duration(f.ReplTimeout, time.Second)
	c.SnapshotFrom = p.snapshotSources(f.SnapshotFrom)
	c.LocalServer = f.LocalServer.path()
	c.LocalArgs = f.LocalArg.values
	if c.BatchWindow = p.durationOrOff(f.BatchWindow); c.BatchWindow >= time.Second {
		p.failf(f.BatchWindow, "must be under a second; give the unit, as in 5ms")
	}
	c.SyncBandwidth = p.rateOrOff(f.SyncBandwidth)
	c.MaxTransfers = p.integerOrOff(f.MaxTransfers, maxConnections)

	c.LogLevel = p.logLevel(f.LogLevel)
	c.LogFormat = p.oneOf(f.LogFormat, "auto", "json", "console")

	c.Access = p.access(f, upstream)
	c.Warnings = p.warnings
	return c, errors.Join(p.errs...)
}

const maxConnections = 10_000_000

func (p *parser) ack(s Text) (fsynced bool, replicas int) {
	kind, count, _ := strings.Cut(s.word(), ":")
	replicas, err := strconv.Atoi(strings.TrimSpace(count))
	counted := kind == "replicas" && err == nil && replicas > 0
	if !counted && s.word() != "written" && s.word() != "fsynced" {
		p.failf(s, "want written, fsynced, or replicas:N with N at least 1")
	}
	return kind == "fsynced", replicas
}

func (p *parser) snapshotSources(s List) []string {
	var sources []string
	for source := range strings.SplitSeq(strings.Join(s.values, ","), ",") {
		source = strings.ToLower(strings.TrimSpace(source))
		if source != "origin" && source != "local" && source != "replicas" {
			var err error
			if source, err = dialAddress(source, ""); err != nil {
				p.failf(Text(s), "a source is origin, local, replicas or a replica's address: %w", err)
			}
		}
		if !slices.Contains(sources, source) {
			sources = append(sources, source)
		}
	}
	return sources
}

func (p *parser) peers(s List) (peers []string) {
	for entry := range strings.SplitSeq(strings.Join(s.values, ","), ",") {
		if entry = strings.TrimSpace(entry); entry == "" {
			continue
		}
		if addr, err := dialAddress(entry, ""); p.ok(Text(s), err) && !slices.Contains(peers, addr) {
			peers = append(peers, addr)
		}
	}
	return peers
}

// logLevels include the names of redis.conf.
var logLevels = map[string]zerolog.Level{
	"trace": zerolog.TraceLevel, "debug": zerolog.DebugLevel, "verbose": zerolog.DebugLevel,
	"info": zerolog.InfoLevel, "notice": zerolog.InfoLevel,
	"warn": zerolog.WarnLevel, "warning": zerolog.WarnLevel, "error": zerolog.ErrorLevel,
}

func (p *parser) logLevel(s Text) zerolog.Level {
	level, known := logLevels[s.word()]
	if !known {
		p.failf(s, "want one of debug, info, warn, error")
	}
	return level
}

// checkAddresses catches listeners that collide, or that are psyncd's own upstream.
func (p *parser) checkAddresses(c *Config) {
	f := &c.resolved
	taken := make(map[string]string)
	if c.Upstream.Discovery == Direct {
		taken[c.Upstream.String()] = f.Upstream.name
	}
	settings := []Text{f.Listen, f.ClientListen, f.SentinelListen, f.ReadListen, f.HTTP}
	for i, addr := range []*net.TCPAddr{c.Listen, c.ClientListen, c.SentinelListen, c.ReadListen, c.HTTP} {
		if addr == nil || addr.Port == 0 {
			continue
		}
		if other, clash := taken[addr.String()]; clash {
			p.failf(settings[i], "%s is also the address of --%s", addr, other)
		}
		taken[addr.String()] = settings[i].name
	}
}
