package chaos

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/faultdisk"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	replTimeout   = 4 * time.Second
	memberBacklog = 4 << 20

	// The sizes have the proportions that the defaults give a large dataset.
	snapshotSize = 3 << 20
	diskBudget   = 4 * snapshotSize
	maxReplay    = snapshotSize
	// seedSize is the part of the dataset that stays the same. The load adds a part that varies.
	seedSize        = snapshotSize - 384<<10
	largestSnapshot = snapshotSize + 1<<20
)

// fleet is the layout below. Every arrow is a link that can fail.
//
//	master ─► two more members, which can be promoted
//	   └────► top psyncd ─► two leaves
//	              └───────► low psyncd ─► two leaves
type fleet struct {
	members, leaves []*server
	master          *server
	top, low        *tier
	// spareUplink is where REPLICAOF sends the top psyncd next.
	spareUplink *rig.Link
}

// node is what servers and psyncd processes have in common.
type node struct {
	name    string
	addr    string
	process *rig.Process
	uplink  *rig.Link
	logRead int64
}

// server is a stock server: a member or a leaf.
type server struct {
	*rig.Redis
	*node
	// parent feeds a leaf now, and home did at first.
	parent, home *node
}

// tier is a psyncd. It lists every snapshot source, and the run decides which of them work.
type tier struct {
	*rig.Psyncd
	*node
	source     string
	sourceLeaf *server
	sourceLink *rig.Link
	localGate  string
	flags      []string
	// lacked says that it began the round without a snapshot that the budget is sure to keep.
	lacked bool

	disk  *faultdisk.Disk
	fsync string
	// diskFailed says that this process has met a disk fault, and killed that a kill -9 has come since the last audit.
	diskFailed, killed bool
	// before is what it held when the round began, and now what it holds at the end.
	before, now holding
}

const (
	fromReplica = "replica"
	fromLocal   = "local"
	fromOrigin  = "origin"
)

func startFleet(t *testing.T, rng *rand.Rand) *fleet {
	f := &fleet{}
	for i, diskless := range []string{"yes", "no", "yes"} {
		config := []string{"repl-diskless-sync " + diskless, "repl-backlog-size " + strconv.Itoa(memberBacklog)}
		member := startServer(t, fmt.Sprintf("member%d", i), rig.RedisOptions{Config: config}, rig.Addr(t))
		if f.members = append(f.members, member); i == 0 {
			f.master = member
			continue
		}
		member.uplink.Retarget(f.master.Addr)
		member.ReplicaOf(member.uplink.Addr)
	}
	f.master.Fill("seed:", seedSize)
	f.top = startTier(t, rng, "top", f.master.Addr)
	f.low = startTier(t, rng, "low", f.top.Addr)
	f.spareUplink = rig.NewLink(t, f.master.Addr)
	for i, p := range []*tier{f.top, f.top, f.low, f.low} {
		leaf := startServer(t, fmt.Sprintf("leaf%d", i), rig.RedisOptions{Binary: rig.ReplicaBinary(t)}, p.Addr)
		leaf.ReplicaOf(leaf.uplink.Addr)
		leaf.parent, leaf.home, p.sourceLeaf = p.node, p.node, leaf
		p.sourceLink.Retarget(leaf.Addr)
		f.leaves = append(f.leaves, leaf)
	}
	return f
}

func startServer(t *testing.T, name string, opts rig.RedisOptions, upstream string) *server {
	opts.Config = append([]string{"repl-ping-replica-period 1", fmt.Sprintf("repl-timeout %.0f", replTimeout.Seconds())}, opts.Config...)
	redis := rig.StartRedisWith(t, opts)
	return &server{Redis: redis, node: &node{name: name, addr: redis.Addr, process: &redis.Process, uplink: rig.NewLink(t, upstream)}}
}

func startTier(t *testing.T, rng *rand.Rand, name, upstream string) *tier {
	dir, uplink := t.TempDir(), rig.NewLink(t, upstream)
	volume := t.TempDir()
	disk := faultdisk.New(volume)
	t.Cleanup(disk.Heal)
	psyncd := rig.NewPsyncd(t, rig.PsyncdOptions{Upstream: uplink.Addr, Dir: filepath.Join(volume, "store"), Start: disk.Start})
	p := &tier{
		Psyncd: psyncd, node: &node{name: name, addr: psyncd.Addr, process: &psyncd.Process, uplink: uplink},
		sourceLink: rig.NewLink(t, rig.Addr(t)), localGate: filepath.Join(dir, "server"), disk: disk,
	}
	p.flags = []string{
		"--pprof", "--log-format", "json", "--repl-timeout", replTimeout.String(),
		"--max-disk", strconv.Itoa(diskBudget), "--max-replay", strconv.Itoa(maxReplay),
		"--snapshot-from", p.sourceLink.Addr + ",local,origin", "--local-server", p.localGate,
	}
	p.allowSource(t, fromOrigin)
	p.start(rng)
	return p
}

// start draws the settings that must make no difference to the data.
func (p *tier) start(rng *rand.Rand) {
	p.fsync, p.diskFailed = pick(rng, "everysec", "everysec", "no", "always"), false
	p.Flags = append(slices.Clone(p.flags),
		"--fsync", p.fsync,
		"--ack", pick(rng, "written", "written", "fsynced", "replicas:1"),
		"--upstream-compression", pick(rng, "none", "zstd"),
		"--max-transfers", pick(rng, "off", "1"))
	p.Start()
}

func (p *tier) kill() {
	p.Kill()
	p.killed = true
}

func (p *tier) stop(t *testing.T) {
	if code := p.Stop(); code != 0 {
		t.Fatalf("%s exited with code %d on SIGTERM", p.name, code)
	}
}

// allowSource breaks the sources that are listed before this one.
func (p *tier) allowSource(t *testing.T, source string) {
	p.source = source
	if source == fromReplica {
		p.sourceLink.Heal()
	} else {
		p.sourceLink.Refuse()
	}
	if source == fromLocal {
		if err := os.Symlink(rig.ServerBinary(t), p.localGate); !errors.Is(err, fs.ErrExist) {
			must(t, err)
		}
	} else {
		must(t, os.RemoveAll(p.localGate))
	}
}

func (f *fleet) tiers() []*tier { return []*tier{f.top, f.low} }

func (f *fleet) servers() []*server { return slices.Concat(f.members, f.leaves) }

func (f *fleet) candidates() []*server {
	return slices.DeleteFunc(slices.Clone(f.members), func(s *server) bool { return s == f.master })
}

func (f *fleet) nodes() []*node {
	nodes := []*node{f.top.node, f.low.node}
	for _, s := range f.servers() {
		nodes = append(nodes, s.node)
	}
	return nodes
}

// followers are all but the master.
func (f *fleet) followers() []rig.Node {
	nodes := []rig.Node{f.top.Psyncd, f.low.Psyncd}
	for _, s := range slices.Concat(f.candidates(), f.leaves) {
		nodes = append(nodes, s.Redis)
	}
	return nodes
}

func (f *fleet) linked() error {
	for _, n := range f.followers() {
		if _, err := n.TryPosition(); err != nil {
			return err
		}
	}
	return nil
}

// linesAfter returns the whole lines of the log after a byte position, and where they end.
func (n *node) linesAfter(t *testing.T, position int64) ([]string, int64) {
	file, err := os.Open(n.process.LogPath())
	must(t, err)
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.NewSectionReader(file, position, 1<<40))
	must(t, err)
	text := string(data)
	text = text[:strings.LastIndexByte(text, '\n')+1]
	return slices.Collect(strings.Lines(text)), position + int64(len(text))
}

// unread returns what newLines would, and leaves it unread.
func (n *node) unread(t *testing.T) []string {
	lines, _ := n.linesAfter(t, n.logRead)
	return lines
}

// newLines returns what was logged since the last call.
func (n *node) newLines(t *testing.T) (lines []string) {
	lines, n.logRead = n.linesAfter(t, n.logRead)
	return lines
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
