package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/psyncd/psyncd/internal/promote"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// tinyBacklog is what any burst of writes overruns.
const tinyBacklog = "repl-backlog-size 16384"

// site is an origin with psyncd and replicas behind it.
type site struct {
	t        *testing.T
	origin   *rig.Redis
	relays   []*rig.Psyncd
	replicas []*rig.Redis
	// state stands in for the operator's home.
	state string
}

// startSite starts one psyncd with two replicas.
func startSite(t *testing.T) *site {
	t.Helper()
	s := &site{t: t, origin: rig.StartRedis(t, "repl-backlog-size 64mb"), state: t.TempDir()}
	s.relays = []*rig.Psyncd{rig.StartPsyncd(t, s.origin.Addr)}
	s.replicas = []*rig.Redis{rig.StartReplica(t, s.relays[0].Addr, tinyBacklog), rig.StartReplica(t, s.relays[0].Addr, tinyBacklog)}
	s.converged()
	return s
}

func (s *site) converged() {
	s.t.Helper()
	nodes := rig.Nodes(s.replicas)
	for _, relay := range s.relays {
		nodes = append(nodes, relay)
	}
	rig.Converged(s.t, s.origin, nodes...)
}

func (s *site) promote(replica *rig.Redis, flags ...string) rig.Result {
	s.t.Helper()
	return rig.Exec(s.t, "env", append([]string{"XDG_STATE_HOME=" + s.state, rig.CommandBinary(s.t), "promote", "--replica", replica.Addr}, flags...)...)
}

// mustPromote also makes the replica the site's origin.
func (s *site) mustPromote(replica *rig.Redis, flags ...string) string {
	s.t.Helper()
	result := s.promote(replica, flags...)
	if result.Code != 0 || replica.Info()["role"] != "master" {
		s.t.Fatalf("exit code %d:\n%s", result.Code, result.Output())
	}
	s.t.Logf("%s", result.Stdout)
	s.replicas = slices.DeleteFunc(slices.Clone(s.replicas), func(r *rig.Redis) bool { return r == replica })
	if slices.Contains(flags, "--demote") && s.origin != replica {
		s.replicas = append(s.replicas, s.origin)
	}
	s.origin = replica
	return result.Stdout
}

// roles is all that a promotion may change.
func (s *site) roles() (roles []string) {
	for _, server := range append(slices.Clone(s.replicas), s.origin) {
		info, _ := server.TryInfo() // the origin may be down
		roles = append(roles, info["role"], info["master_port"], info["repl_backlog_size"])
	}
	for _, relay := range s.relays {
		info := relay.Info()
		roles = append(roles, info["master_port"], fmt.Sprint(info["psyncd_link_state"] == "paused"))
	}
	return roles
}

func (s *site) mustRefuse(replica *rig.Redis, why string, flags ...string) {
	s.t.Helper()
	before := s.roles()
	if result := s.promote(replica, flags...); result.Code != 1 || !strings.Contains(result.Stderr, why) || strings.Contains(result.Stdout, "step 1") {
		s.t.Fatalf("want a refusal with %q, got exit code %d:\n%s", why, result.Code, result.Output())
	}
	if after := s.roles(); !slices.Equal(before, after) {
		s.t.Fatalf("a refusal has changed %v to %v", before, after)
	}
}

// fullSyncs counts those that the servers have begun as replicas, and those that they served. Both outlast a restart of psyncd.
func (s *site) fullSyncs() (n int) {
	for _, server := range append(slices.Clone(s.replicas), s.origin) {
		n += len(server.Grep("Full resync from")) + int(server.Syncs().Full)
	}
	return n
}

// writeAndConverge shows that the origin takes writes, and that they reach everyone without a further full sync.
func (s *site) writeAndConverge(fullSyncs int) {
	s.t.Helper()
	load := rig.StartLoad(s.t, s.origin, rig.Mixed)
	load.Advance(10)
	load.Stop()
	s.converged()
	if got := s.fullSyncs(); got != fullSyncs {
		s.t.Fatalf("%d full syncs too many", got-fullSyncs)
	}
}

var stepLine = regexp.MustCompile(`(?m)^step \d+: (.*)$`)

// steps asks a dry run for them.
func (s *site) steps(replica *rig.Redis, flags ...string) (steps []string) {
	s.t.Helper()
	before := s.roles()
	result := s.promote(replica, append(flags, "--dry-run")...)
	if after := s.roles(); result.Code != 0 || !slices.Equal(before, after) {
		s.t.Fatalf("a dry run went from %v to %v, with exit code %d:\n%s", before, after, result.Code, result.Output())
	}
	for _, match := range stepLine.FindAllStringSubmatch(result.Stdout, -1) {
		steps = append(steps, match[1])
	}
	return steps
}

// atLine calls a function when a promotion prints a line with this prefix, and so before that step begins.
type atLine struct {
	prefix string
	call   func()
}

func (a atLine) Write(line []byte) (int, error) {
	if strings.HasPrefix(string(line), a.prefix) {
		a.call()
	}
	return len(line), nil
}

func promoteUntil(state, replica string, hook atLine) error {
	return promote.Run(context.Background(), promote.Options{
		Replica: replica, Demote: true, Timeout: rig.Patience, NoteDir: filepath.Join(state, "psyncd"), Out: hook,
	})
}

// A signal from outside would land anywhere, so this binary can be run as a
// promotion that sends itself SIGKILL exactly between two steps.
const doomedPromotion = "doomed-promotion"

func init() {
	if len(os.Args) == 5 && os.Args[1] == doomedPromotion {
		fmt.Println(promoteUntil(os.Args[2], os.Args[3], atLine{os.Args[4], func() {
			_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
			select {}
		}}))
		os.Exit(1)
	}
}

// killCommandAt runs a promotion that dies just before a step.
func (s *site) killCommandAt(replica *rig.Redis, step int) {
	s.t.Helper()
	self, err := os.Executable()
	if err != nil {
		s.t.Fatal(err)
	}
	if result := rig.Exec(s.t, self, doomedPromotion, s.state, replica.Addr, fmt.Sprintf("step %d:", step)); result.Code != -1 {
		s.t.Fatalf("the promotion was not killed at step %d: %s", step, result.Output())
	}
}

// killPsyncdAt runs a promotion under which every psyncd is killed and started again just before a step.
func (s *site) killPsyncdAt(replica *rig.Redis, step int, meanwhile func()) {
	s.t.Helper()
	var killed bool
	err := promoteUntil(s.state, replica.Addr, atLine{fmt.Sprintf("step %d:", step), func() {
		killed = true
		for _, relay := range s.relays {
			relay.Kill()
		}
		meanwhile()
		for _, relay := range s.relays {
			relay.Start()
		}
	}})
	if !killed {
		s.t.Fatalf("the promotion ended before step %d: %v", step, err)
	}
	s.t.Logf("the promotion that lost psyncd at step %d: %v", step, err)
}
