// Package config turns flags, the environment and a YAML file into validated
// settings. Its errors say where a value came from but never quote it, since a
// value in the wrong place may be a secret.
package config

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/alecthomas/kong"
)

// Flags is the kong model of "psyncd serve" and the one list of settings.
// Defaults are in a "fallback" tag and not in kong's own, because they apply
// only after the environment and the file.
type Flags struct {
	Config Text `name:"config" placeholder:"FILE" help:"YAML file whose keys are these flags."`

	Upstream                 Text   `name:"upstream" group:"Upstream" placeholder:"ADDRESS" fallback:"127.0.0.1:6379" help:"HOST:PORT, redis[s]://[USER:PASSWORD@]HOST:PORT, redis[s]+sentinel://HOSTS/NAME or redis[s]+cluster://HOSTS/shard/SLOT."`
	UpstreamUser             Text   `name:"upstream-user" group:"Upstream" placeholder:"NAME" help:"User to log in as."`
	UpstreamPassword         Text   `name:"upstream-password" group:"Upstream" placeholder:"PASSWORD" secret:"" help:"Its password, which replicas must then give too."`
	UpstreamPasswordFile     Text   `name:"upstream-password-file" group:"Upstream" placeholder:"FILE" help:"File holding that password."`
	SentinelUser             Text   `name:"sentinel-user" group:"Upstream" placeholder:"NAME" help:"User for the Sentinels."`
	SentinelPassword         Text   `name:"sentinel-password" group:"Upstream" placeholder:"PASSWORD" secret:"" help:"Password for the Sentinels."`
	SentinelPasswordFile     Text   `name:"sentinel-password-file" group:"Upstream" placeholder:"FILE" help:"File holding that password."`
	UpstreamPSYNCCommand     Text   `name:"upstream-psync-command" group:"Upstream" placeholder:"NAME" secret:"" help:"The upstream's name for PSYNC, if it was renamed."`
	UpstreamPSYNCCommandFile Text   `name:"upstream-psync-command-file" group:"Upstream" placeholder:"FILE" help:"File holding that name."`
	UpstreamCompression      Text   `name:"upstream-compression" group:"Upstream" placeholder:"KIND" fallback:"none" help:"none, or zstd if the upstream is a psyncd."`
	Peer                     List   `name:"peer" group:"Upstream" placeholder:"HOST:PORT" help:"The other psyncd of a pair, which fills gaps and gives snapshots; repeatable."`
	AnnounceIP               Text   `name:"announce-ip" group:"Upstream" placeholder:"HOST" help:"Address that the upstream shows for psyncd."`
	AnnouncePort             Text   `name:"announce-port" group:"Upstream" placeholder:"PORT" help:"Port that the upstream shows, if not that of --listen."`
	Ack                      Text   `name:"ack" group:"Upstream" placeholder:"WHEN" fallback:"written" help:"What an ACK promises: written, fsynced or replicas:N."`
	OnEmptyOrigin            Text   `name:"on-empty-origin" group:"Upstream" placeholder:"ACTION" fallback:"follow" help:"When the origin comes back empty: follow or hold."`
	Listen                   Text   `name:"listen" group:"Listeners" placeholder:"ADDRESS" fallback:"127.0.0.1:6380" help:"For replicas, redis-cli and Sentinel."`
	ClientListen             Text   `name:"client-listen" group:"Listeners" placeholder:"ADDRESS" fallback:"off" help:"Passes applications to the origin, and serves replicas too."`
	SentinelListen           Text   `name:"sentinel-listen" group:"Listeners" placeholder:"ADDRESS" fallback:"off" help:"Names the master and the current replicas to applications, as Sentinel does."`
	SentinelName             Text   `name:"sentinel-name" group:"Listeners" placeholder:"NAME" help:"The master's name there; by default the upstream's, or mymaster."`
	ReadListen               Text   `name:"read-listen" group:"Listeners" placeholder:"ADDRESS" fallback:"off" help:"Passes applications to a current replica."`
	ReadFallback             Text   `name:"read-fallback" group:"Listeners" placeholder:"WHERE" fallback:"none" help:"Where they go while there is no such replica: none or origin."`
	MaxClients               Text   `name:"max-clients" group:"Listeners" placeholder:"N" fallback:"10000" help:"Connections on each Redis listener."`
	HTTP                     Text   `name:"http" group:"Listeners" placeholder:"ADDRESS" fallback:"127.0.0.1:9380" help:"Metrics, health and the status page; or off."`
	HTTPConfig               Text   `name:"http-config" group:"Listeners" placeholder:"FILE" help:"TLS and basic auth for HTTP, as a Prometheus web configuration."`
	Pprof                    Switch `name:"pprof" group:"Listeners" help:"Serve /debug/pprof."`

	Dir           Text `name:"dir" group:"Store" placeholder:"DIR" fallback:"./psyncd-data" help:"Folder of the store."`
	MaxDisk       Text `name:"max-disk" group:"Store" placeholder:"SIZE" fallback:"auto" help:"Disk budget; auto is 4 times the largest snapshot so far, at least 2gb, plus an incoming one, within the volume."`
	Fsync         Text `name:"fsync" group:"Store" placeholder:"WHEN" fallback:"everysec" help:"everysec, always or no."`
	RestoreWindow Text `name:"restore-window" group:"Store" placeholder:"DURATION" fallback:"off" help:"Keep every point of this period restorable, within the budget."`

	MaxReplay     Text `name:"max-replay" group:"Syncing" placeholder:"SIZE" fallback:"auto" help:"Longest replay before a fresh snapshot is preferred; auto is the snapshot's size, at least 64mb; none gives every full sync a current one."`
	MaxStale      Text `name:"max-stale" group:"Syncing" placeholder:"DURATION" fallback:"off" help:"Close replicas' links while psyncd is further behind the origin than this."`
	ReplTimeout   Text `name:"repl-timeout" group:"Syncing" placeholder:"DURATION" fallback:"60s" help:"Silence that ends a link, on either side."`
	SnapshotFrom  List `name:"snapshot-from" group:"Syncing" placeholder:"SOURCE" fallback:"origin" help:"origin, replicas, local or a replica's HOST:PORT; repeat in order of preference."`
	LocalServer   Text `name:"local-server" group:"Syncing" placeholder:"PROGRAM" fallback:"redis-server" help:"Server that makes local snapshots."`
	LocalArg      List `name:"local-arg" group:"Syncing" placeholder:"ARG" dashes:"" help:"One argument for that server; repeatable."`
	BatchWindow   Text `name:"batch-window" group:"Syncing" placeholder:"DURATION" fallback:"off" help:"Let writes gather for at most this long, such as 5ms, to save CPU here and on the replicas."`
	SyncBandwidth Text `name:"sync-bandwidth" group:"Syncing" placeholder:"SIZE" fallback:"off" help:"Bytes a second for all snapshots and catch-up together."`
	MaxTransfers  Text `name:"max-transfers" group:"Syncing" placeholder:"N" fallback:"off" help:"Snapshots sent at once."`

	Requirepass          Text   `name:"requirepass" group:"Users" placeholder:"PASSWORD" secret:"" help:"Password, or sha256:HASH, of the user default, an admin."`
	RequirepassFile      Text   `name:"requirepass-file" group:"Users" placeholder:"FILE" help:"File holding that password."`
	User                 List   `name:"user" group:"Users" placeholder:"NAME:ROLE:PASSWORD" secret:"" help:"A user with the role replica, tool, monitor or admin; repeatable."`
	UsersFile            Text   `name:"users-file" group:"Users" placeholder:"FILE" help:"File with one NAME:ROLE:PASSWORD a line."`
	TrustReplicas        List   `name:"trust-replicas" group:"Users" placeholder:"USER|NETWORK" help:"Also trust replicas that log in as this user, or believe their announced address in this network; repeatable."`
	AllowUnauthenticated Switch `name:"allow-unauthenticated" group:"Users" help:"Allow a Redis listener without authentication off loopback."`

	TLSCert               Text   `name:"tls-cert" group:"TLS" placeholder:"FILE" help:"Certificate of the Redis listeners; turns TLS on."`
	TLSKey                Text   `name:"tls-key" group:"TLS" placeholder:"FILE" help:"Its key."`
	TLSClientCA           Text   `name:"tls-client-ca" group:"TLS" placeholder:"FILE" help:"Require client certificates from this CA."`
	UpstreamTLSCA         Text   `name:"upstream-tls-ca" group:"TLS" placeholder:"FILE" help:"CA of the upstream, in place of the system's."`
	UpstreamTLSCert       Text   `name:"upstream-tls-cert" group:"TLS" placeholder:"FILE" help:"psyncd's client certificate."`
	UpstreamTLSKey        Text   `name:"upstream-tls-key" group:"TLS" placeholder:"FILE" help:"Its key."`
	UpstreamTLSServerName Text   `name:"upstream-tls-server-name" group:"TLS" placeholder:"NAME" help:"Name to send and verify, if not the host's."`
	UpstreamTLSInsecure   Switch `name:"upstream-tls-insecure" group:"TLS" help:"Do not verify the upstream's certificate."`
	TunnelTLSCert         Text   `name:"tunnel-tls-cert" group:"TLS" placeholder:"FILE" help:"Client certificate that applications' tunnels show the origin and the replicas."`
	TunnelTLSKey          Text   `name:"tunnel-tls-key" group:"TLS" placeholder:"FILE" help:"Its key."`

	LogLevel  Text `name:"log-level" group:"Logs" placeholder:"LEVEL" fallback:"info" help:"debug, info, warn or error."`
	LogFormat Text `name:"log-format" group:"Logs" placeholder:"FORMAT" fallback:"auto" help:"console, json, or auto: console on a terminal."`
}

// HelpFormatter is a kong.HelpValueFormatter that shows the defaults of Flags.
func HelpFormatter(value *kong.Value) string {
	if fallback := value.Tag.Get("fallback"); fallback != "" {
		return fmt.Sprintf("%s Default: %s", value.Help, fallback)
	}
	return kong.DefaultHelpValueFormatter(value)
}

// layer is where a value came from; a higher one wins.
type layer int

const (
	fromDefault layer = iota
	fromFile
	fromEnv
	fromFlag
)

// setting is a value as it was written.
type setting struct {
	name   string
	list   bool
	secret bool

	values []string
	layer  layer
	where  string // how errors refer to it: the flag, the variable, or the file, line and key
}

func (s *setting) base() *setting { return s }

// text is the value of a setting that takes one. The last of repeated flags wins.
func (s *setting) text() string {
	if len(s.values) == 0 {
		return ""
	}
	return s.values[len(s.values)-1]
}

func (s *setting) given() bool { return s.layer != fromDefault && s.text() != "" }

// Decode implements kong.MapperValue. Kong's own errors would quote the value.
func (s *setting) Decode(ctx *kong.DecodeContext) error {
	token := ctx.Scan.Peek()
	if token.IsEOL() || (!token.IsValue() && !ctx.Value.Tag.Has("dashes")) {
		return errors.New("needs a value; join one that starts with a dash to the flag with '='")
	}
	s.values, s.layer = append(s.values, ctx.Scan.Pop().String()), fromFlag
	return nil
}

// Text is a setting with one value.
type Text struct{ setting }

// List is a repeatable setting.
type List struct{ setting }

// Switch is a setting that is on or off.
type Switch struct{ setting }

// IsBool implements kong.BoolMapperValue.
func (*Switch) IsBool() bool { return true }

// Decode implements kong.MapperValue.
func (s *Switch) Decode(ctx *kong.DecodeContext) error {
	s.values, s.layer = []string{"true"}, fromFlag
	if ctx.Scan.Peek().Type == kong.FlagValueToken {
		s.values[0] = ctx.Scan.Pop().String()
	}
	return nil
}

// settings describes f's fields from their tags, applies the defaults and lists them.
func (f *Flags) settings() []*setting {
	var all []*setting
	for field, value := range reflect.ValueOf(f).Elem().Fields() {
		s := value.Addr().Interface().(interface{ base() *setting }).base()
		s.name = field.Tag.Get("name")
		s.where = "--" + s.name
		s.list = field.Type == reflect.TypeFor[List]()
		_, s.secret = field.Tag.Lookup("secret")
		if fallback := field.Tag.Get("fallback"); fallback != "" && s.text() == "" {
			s.values = []string{fallback}
		}
		all = append(all, s)
	}
	return all
}

// offer sets a value unless a higher layer has done so.
func (s *setting) offer(from layer, where string, values []string) {
	if from > s.layer {
		s.values, s.layer, s.where = values, from, where
	}
}
