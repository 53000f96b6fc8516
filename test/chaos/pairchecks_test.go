package chaos

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/psyncd/psyncd/internal/status"
)

var pairChecks = []struct {
	promise string
	judge   func(*pairRun) error
}{
	{"the origin never forks", (*pairRun).judgeForks},
	{"no restart, cut or promotion costs a replica a full sync", (*pairRun).judgeLoads},
	{probesAreTrue, func(r *pairRun) error { return r.judgeProbes(r.origin, true) }},
}

// masterForks goes by the role that each line of the log names, since a replica may fork and roles change.
var masterForks = regexp.MustCompile(`^\d+:M .*Starting BGSAVE for SYNC`)

func (r *pairRun) judgeForks() error {
	for _, s := range r.servers() {
		lines := s.unread(r.t)
		// A request for a replica's snapshot may cross its promotion.
		if i := slices.IndexFunc(lines, masterForks.MatchString); i >= 0 && (s != r.crowned || r.askedOrigin()) {
			return fmt.Errorf("%s logged: %s", s.name, lines[i])
		}
	}
	return nil
}

func (r *pairRun) askedOrigin() bool {
	return slices.ContainsFunc(slices.Concat(r.halves[0].unread(r.t), r.halves[1].unread(r.t)), func(line string) bool {
		e := parseEntry(line)
		return e.Side == status.SideUpstream && (e.Kind == status.KindFull || e.Peer == fromOrigin)
	})
}

func (r *pairRun) judgeLoads() error {
	for _, s := range r.servers() {
		for _, line := range s.unread(r.t) {
			if strings.Contains(line, "Full resync from") && !r.mayLoad[s] {
				return fmt.Errorf("%s logged: %s", s.name, line)
			}
		}
	}
	return nil
}

// closeLogs counts psyncd's decisions, and leaves the replicas' logs read. A fork may
// come at any time, so the origin's is judged whole.
func (r *pairRun) closeLogs() {
	for _, s := range r.replicas {
		s.newLines(r.t)
	}
	if r.crowned != nil {
		r.crowned.newLines(r.t)
	}
	for _, h := range r.halves {
		for _, line := range h.newLines(r.t) {
			switch e := parseEntry(line); {
			case e.Message == "snapshot stored" && slices.ContainsFunc(r.servers(), func(s *server) bool { return s.Addr == e.Source }):
				r.decisions["snapshot stored from a replica"]++
			case e.Message == "snapshot stored":
				r.decisions["snapshot stored from the peer"]++
			case e.Because != "":
				r.decisions[e.Message+": "+e.Because]++
			case e.Kind != "" && e.Kind != status.KindRefresh:
				r.decisions[e.Side+" "+e.Kind+": "+e.Reason]++
			}
		}
	}
}
