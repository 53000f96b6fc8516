package chaos

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// A replica that is sent bad bytes says so and takes a full sync, which would hide them from the digests.
var badStream = regexp.MustCompile(`Protocol error|inline protocol|== CRITICAL ==|Wrong RDB checksum|Wrong signature|BUG REPORT`)

var (
	syncAsked   = regexp.MustCompile(`(?:Replica|Slave) (.+) asks for synchronization`)
	syncResumed = regexp.MustCompile(`Partial resynchronization request from .+ accepted`)
	// A Redis 8 replica asks again on a second connection, which counts.
	syncDeferred = regexp.MustCompile(`Full sync will continue with dedicated rdb channel`)
	syncFromNone = regexp.MustCompile(`Full resync requested by (?:replica|slave) `)
)

// converge waits until all nodes have the master's id and offset, and all servers its digest.
func (r *run) converge() {
	waits, began := r.watchWaits(), time.Now()
	rig.Eventually(r.t, "all to agree with "+r.master.name, func() error {
		if time.Since(began) > time.Second {
			waits.sample()
		}
		return r.agree(r.master, r.followers(), r.nodes(), r.servers())
	})
}

// agree is one look at whether a fleet has converged.
func (s *stage) agree(master *server, followers []rig.Node, nodes []*node, servers []*server) error {
	for _, n := range nodes {
		if !n.process.Running() {
			return rig.Final(fmt.Errorf("%s has exited", n.name))
		}
	}
	err := rig.Agree(master.Redis, followers...)
	for _, server := range servers {
		lines, _ := server.linesAfter(s.t, server.logRead)
		if i := slices.IndexFunc(lines, badStream.MatchString); i >= 0 {
			return rig.Final(fmt.Errorf("%s was sent bad bytes: %s", server.name, lines[i]))
		}
	}
	return err
}

// openLedger judges the start of the fleet.
func (r *run) openLedger() {
	r.ledger = ledger{syncFull: map[*server]int64{}, byCause: map[string]int{}, decisions: map[string]int{}, lineage: lineage{}}
	r.round = &round{facts: r.ledger.begin(), began: r.began, troubleSince: r.began}
	r.round.mayLoad, r.round.first = true, true
	r.converge()
	r.audit()
}

// fullSyncs are those that the members served in a round.
type fullSyncs struct {
	// link and refresh went to the top psyncd, on its link and on a second connection.
	link, refresh int
	// joins are those of link in which psyncd gave up its position without a fork, and left that to a refresh.
	joins int
	// stock went to other members.
	stock int
}

// countFullSyncs goes by the members' logs, which name the peer and outlast a kill.
func (r *run) countFullSyncs() (total fullSyncs) {
	for _, member := range r.members {
		full, fresh := map[string]int{}, map[string]int{}
		// A verdict follows its request, but names only a client id if the peer has gone meanwhile.
		var asker string
		for _, line := range member.newLines(r.t) {
			switch m := syncAsked.FindStringSubmatch(line); {
			case m != nil:
				asker = m[1]
				full[asker]++
			case syncResumed.MatchString(line), syncDeferred.MatchString(line):
				full[asker]--
			case syncFromNone.MatchString(line):
				fresh[asker]++
			}
		}
		var logged int64
		for peer, n := range full {
			logged += int64(n)
			switch {
			case peer == r.top.Addr:
				total.link += n - fresh[peer]
				total.refresh += fresh[peer]
			case slices.ContainsFunc(r.members, func(s *server) bool { return s.Addr == peer }):
				total.stock += n
			case strings.HasPrefix(peer, "client id"):
				if n > 0 {
					r.ledger.byCause["the peer had gone before the master could name it"] += n
				}
			default:
				r.t.Fatalf("%s was asked for a sync by %s", member.name, peer)
			}
		}
		counted := member.Syncs().Full
		if grown := counted - r.ledger.syncFull[member]; grown != logged && !r.round.restarted[member.node] {
			r.t.Fatalf("sync_full of %s grew by %d, but its log shows %d", member.name, grown, logged)
		}
		r.ledger.syncFull[member] = counted
	}
	// A link that names no position looks like a refresh to the master, and must not get by on a refresh's causes.
	lines, _ := r.top.linesAfter(r.t, r.top.logRead)
	admitted := len(slices.DeleteFunc(lines, func(line string) bool {
		e := parseEntry(line)
		return e.Side != "upstream" || e.Kind != "full"
	}))
	if hidden := min(admitted-total.link, total.refresh); hidden > 0 {
		total.link, total.refresh = total.link+hidden, total.refresh-hidden
	}
	total.joins = len(r.logged(r.top, r.top.logRead, func(e entry) bool { return e.Reason == "joined" }))
	total.link += total.joins
	return total
}

// audit judges a round whose nodes agree.
func (r *run) audit() {
	f, l := &r.round.facts, &r.ledger
	l.at = r.master.Position()
	f.written += l.at.Offset - f.base
	syncs := r.countFullSyncs()
	r.step("all agree after %d bytes; full syncs %+v", f.written, syncs)
	r.round.syncs = syncs
	r.runChecks()

	resyncs, refreshes := f.resyncCauses(), r.refreshCauses()
	if f.first {
		resyncs = []string{"psyncd's first sync"}
	}
	joins := syncs.joins
	if r.top.killed && syncs.link < len(resyncs) {
		joins++ // The kill may have come between a join and its line.
	}
	for range joins {
		refreshes = append(refreshes, "a replica waited, and psyncd had joined without a snapshot")
	}
	r.charge(syncs.link, resyncs, "full syncs or joins of psyncd's link")
	r.charge(syncs.refresh, refreshes, "refreshes from the master")
	l.byCause["a stock member's own, not psyncd's"] += syncs.stock

	r.auditLeaves()
	for _, p := range r.tiers() {
		r.auditPins(p)
		r.auditTier(p)
	}
	if syncs.link > 0 {
		l.floor = l.at.Offset
	}
	if snapshot := r.top.Status().Snapshot; snapshot != nil {
		l.snapshot, l.snapshotLost = snapshot.Offset, false
	} else if l.snapshotLost = len(r.snapshotLosses()) > 0; !l.snapshotLost {
		r.t.Fatalf("top has lost its snapshot at offset %d without a cause", l.snapshot)
	}
}

// charge gives each of n full syncs a cause.
func (r *run) charge(n int, causes []string, what string) {
	f := &r.round.facts
	if retries := n - len(causes); retries > 0 {
		if len(causes) == 0 || retries > f.breaks {
			r.t.Fatalf("%d %s, but the run gave only these causes: %q, and %d broken connections", n, what, causes, f.breaks)
		}
		f.breaks -= retries
		r.ledger.byCause["a fault cut the one before short"] += retries
		n -= retries
	}
	for _, cause := range causes[:n] {
		r.ledger.byCause[cause]++
	}
}

// auditLeaves checks that faults which lose no history cost no leaf a full sync.
func (r *run) auditLeaves() {
	for _, leaf := range r.leaves {
		for _, line := range leaf.newLines(r.t) {
			if strings.Contains(line, "Full resync from") && !r.mayLoad() {
				r.t.Fatalf("%s took a full sync without a cause: %s", leaf.name, line)
			}
		}
	}
}

// auditPins runs every round, since the next rewind or flood would clear a pin that has leaked.
func (r *run) auditPins(p *tier) {
	fed := len(slices.DeleteFunc(slices.Clone(r.leaves), func(leaf *server) bool { return leaf.parent != p.node }))
	if p == r.top {
		fed++
	}
	rig.Eventually(r.t, p.name+" to release its pins", func() error {
		if pins := p.Status().Disk.Pins; pins > fed {
			return fmt.Errorf("it has %d for %d replicas", pins, fed)
		}
		return nil
	})
}

func (r *run) auditTier(p *tier) {
	used, err := p.DiskUse()
	must(r.t, err)
	s := p.WaitStatus("the disk to count as sound", func(s status.Status) bool { return s.Disk.Failure == "" })
	switch {
	case used > diskBudget:
		r.t.Fatalf("%s has %d bytes on disk, over its budget of %d", p.name, used, diskBudget)
	case s.Counters.DamagedFiles > 0 || s.Counters.DiskErrors > 0 && !p.diskFailed:
		r.t.Fatalf("%s counts %d damaged files and %d disk errors on a sound disk", p.name, s.Counters.DamagedFiles, s.Counters.DiskErrors)
	}
	p.killed = false
	p.lacked = s.Snapshot == nil || s.Backlog.End-s.Snapshot.Offset > surelyKept

	for _, line := range p.newLines(r.t) {
		switch e := parseEntry(line); {
		case e.Message == "snapshot stored":
			if e.Source == p.sourceLink.Addr {
				e.Source = fromReplica
			}
			r.ledger.decisions["snapshot stored from "+e.Source]++
		case e.Kind != "" && e.Kind != "refresh":
			r.ledger.decisions[e.Side+" "+e.Kind+": "+e.Reason]++
		}
	}
}
