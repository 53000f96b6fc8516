package main

import (
	"bytes"
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/units"
	"github.com/psyncd/psyncd/replstream"
)

const shownDecisions = 5

// statusText lays a Status out for a terminal.
type statusText struct {
	status.Status
	table *tabwriter.Writer
}

func writeStatus(out *bytes.Buffer, s status.Status) {
	t := statusText{s, tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
	t.row("psyncd", fmt.Sprintf("%s on %s, running for %s", s.Version, s.Listen, t.age(s.Started)))
	t.upstream()
	t.staleness()
	t.store()
	t.readsSummary()
	t.replicas()
	t.offers()
	t.decisions()
	_ = t.table.Flush() // a bytes.Buffer does not fail
}

// row escapes whatever is not printable, so that a peer's text can neither
// forge a line nor drive the terminal.
func (t statusText) row(cells ...string) {
	for i, cell := range cells {
		if strings.ContainsFunc(cell, func(r rune) bool { return !strconv.IsPrint(r) }) {
			cells[i] = strconv.Quote(cell)
		}
	}
	_, _ = fmt.Fprintln(t.table, strings.Join(cells, "\t"))
}

func (t statusText) upstream() {
	u := t.Upstream
	line := u.Configured
	switch {
	case u.Addr == "" || u.Addr == u.Configured:
	case strings.Contains(u.Configured, "://"): // Sentinel or Cluster
		line = u.Addr + " (master of " + u.Configured + ")"
	default:
		line = u.Addr + " (set by REPLICAOF in place of " + u.Configured + ")"
	}
	line += ", " + u.State
	if !u.Since.IsZero() {
		if u.State != status.LinkUp {
			line += ", not streaming"
		}
		line += " for " + t.age(u.Since)
	}
	if !u.LastIO.IsZero() {
		line += ", last heard " + t.age(u.LastIO) + " ago"
	}
	t.row("upstream", fmt.Sprintf("%s, forks caused: %d", line, t.Counters.OriginForks))
	if u.State != status.LinkUp && u.LastError != "" {
		t.row("", u.LastError)
	}
	if u.Via != "" {
		t.row("", "streaming from the peer "+u.Via+" in its place")
	}
	for _, peer := range t.Peers {
		if peer.Up {
			t.row("peer", fmt.Sprintf("%s, at offset %d, with its path to the origin %s", peer.Addr, peer.End, cmp.Or(peer.Path, "unknown")))
		} else {
			t.row("peer", peer.Addr+" does not answer: "+peer.LastError)
		}
	}
	if u.Slots != "" {
		t.row("slots", u.Slots)
	}
	for _, in := range t.Incoming {
		t.row("receiving", "a snapshot from "+in.Peer+": "+transferText(in))
	}
}

func (t statusText) staleness() {
	line := stalenessText(t.Staleness) + ", "
	switch u := t.Upstream; {
	case u.Path == replstream.PathLive:
		line += "with a live path to the origin"
	case u.State == status.LinkPaused:
		line += "paused until PSYNCD RESUME"
	case u.State == status.LinkHeld:
		line += "holding the origin off"
	case u.Path == replstream.PathHeld:
		line += "below a psyncd that is held or paused"
	default:
		line += "with no path to the origin"
	}
	t.row("staleness", line)
	if t.Ready && t.MaxStale > 0 && t.Staleness > t.MaxStale && t.Upstream.Path != replstream.PathHeld {
		t.row("", "past --max-stale "+lagText(t.MaxStale)+", so replicas that have caught up are kept out")
	}
}

func (t statusText) store() {
	b := t.Backlog
	if b.ID == "" && b.End == 0 {
		t.row("backlog", "none yet")
	} else {
		line := units.FormatSize(b.End - b.Start)
		if !b.Oldest.IsZero() {
			line += " covering " + t.age(b.Oldest)
		}
		t.row("backlog", fmt.Sprintf("%s, offsets %d to %d, id %s", line, b.Start, b.End, b.ID))
	}
	if s := t.Snapshot; s == nil {
		t.row("snapshot", "none")
	} else {
		t.row("snapshot", fmt.Sprintf("%s from %s, %s old, with %s to replay after it",
			units.FormatSize(s.Size), s.Source, t.age(s.Taken), units.FormatSize(max(0, b.End-s.Offset))))
	}
	if !b.RestoreFrom.IsZero() {
		t.row("restore", "any point since "+b.RestoreFrom.Local().Format(time.RFC3339))
	}
	if t.Disk.WindowCut {
		t.row("", "the disk budget keeps less than --restore-window restorable")
	}
	t.row("disk", units.FormatSize(t.Disk.Used)+" of "+units.FormatSize(t.Disk.Budget))
	if t.Disk.Failure != "" {
		t.row("", "failing: "+t.Disk.Failure)
	}
	if n := t.Counters.DamagedFiles; n > 0 {
		t.row("", fmt.Sprintf("damaged files found: %d", n))
	}
	if t.ClientListen != "" {
		t.row("clients", fmt.Sprintf("%d passed through on %s", t.Tunnels, t.ClientListen))
	}
}

func (t statusText) replicas() {
	t.row("replicas", strconv.Itoa(len(t.Replicas)))
	if len(t.Replicas) == 0 {
		return
	}
	t.row()
	t.row("REPLICA", "STATE", "ACKED", "LAG", "LAG TIME", "STALENESS", "CONNECTED")
	for _, r := range slices.SortedFunc(slices.Values(t.Replicas), worstFirst) {
		name := r.Remote
		if r.Port != 0 {
			name = net.JoinHostPort(r.IP, strconv.Itoa(r.Port))
		}
		switch {
		case r.Backup:
			name += " (backup)"
		case r.Psyncd:
			name += " (psyncd)"
		case r.Tool:
			name += " (tool)"
		}
		state := r.State
		if behind(r) {
			state = "behind"
		} else if stale(r) {
			state = "stale"
		}
		if r.Transfer != nil {
			state += " " + transferText(*r.Transfer)
		}
		t.row(name, state, strconv.FormatInt(r.Acked, 10), units.FormatSize(r.LagBytes), lagText(r.LagSeconds),
			stalenessText(r.Staleness), t.age(r.Since))
	}
}

// behindSeconds is also the status page's threshold. Replicas acknowledge once a second, so some lag is normal.
const behindSeconds = 5

// behind is measured against psyncd.
func behind(r status.Replica) bool {
	return r.State == status.ReplicaOnline && r.LagSeconds >= behindSeconds
}

// stale is measured against the origin.
func stale(r status.Replica) bool {
	return r.State == status.ReplicaOnline && r.Staleness >= behindSeconds
}

// worstFirst leaves healthy replicas in the order of their addresses, so that their rows keep still.
func worstFirst(a, b status.Replica) int {
	concern := func(r status.Replica) int64 {
		switch {
		case behind(r):
			return 2 + r.LagBytes
		case r.State != status.ReplicaOnline || stale(r):
			return 1
		}
		return 0
	}
	// Shorter first puts 10.0.0.9 before 10.0.0.10.
	return cmp.Or(cmp.Compare(concern(b), concern(a)), cmp.Compare(len(a.IP), len(b.IP)), cmp.Compare(a.IP, b.IP), cmp.Compare(a.Port, b.Port))
}

func (t statusText) decisions() {
	if len(t.Decisions) == 0 {
		return
	}
	t.row()
	t.row("DECIDED", "SIDE", "PEER", "KIND", "WHY")
	for _, d := range t.Decisions[max(0, len(t.Decisions)-shownDecisions):] {
		t.row(t.age(d.Time)+" ago", d.Side, d.Peer, d.Kind, d.Reason+": "+d.Detail)
	}
}

// age goes by psyncd's clock, which may not be ours.
func (t statusText) age(since time.Time) string {
	const day = 24 * time.Hour
	d := max(0, t.Now.Sub(since))
	if d >= 2*day {
		return fmt.Sprintf("%dd%dh", d/day, d%day/time.Hour)
	}
	return d.Truncate(time.Second).String()
}

func lagText(seconds float64) string {
	if seconds < 60 {
		return fmt.Sprintf("%.1fs", seconds)
	}
	return (time.Duration(seconds) * time.Second).String()
}

func stalenessText(seconds float64) string {
	if seconds >= status.Unknown.Seconds() {
		return "unknown"
	}
	return lagText(seconds)
}

func transferText(t status.Transfer) string {
	if t.Total == 0 {
		return units.FormatSize(t.Done) + " so far"
	}
	return fmt.Sprintf("%d%% of %s", 100*t.Done/t.Total, units.FormatSize(t.Total))
}
