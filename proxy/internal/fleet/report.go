package fleet

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/klauspost/compress/s2"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// Option is the REPLCONF option that carries a report. The reply is the other side's.
	Option = "psyncd-fleet"

	longestReport = 2 << 20
	mostChildren  = 4096
)

// report is what one psyncd tells another. A child takes it to its parent, so it
// need not be reachable and is sent no password. Replicas and Drained flow only
// up and across, and AllDrained only down, so nothing goes round in a circle.
// Times are spans, since no two hosts' clocks are compared.
type report struct {
	RunID string `json:"run_id"`
	// Port is set by a child, and names it.
	Port int `json:"port,omitempty"`
	// Wanted says that applications depend on the exchange.
	Wanted bool `json:"wanted,omitempty"`

	ID      replstream.ID   `json:"id,omitempty"`
	Earlier []replstream.ID `json:"earlier,omitempty"`
	Live    bool            `json:"live,omitempty"`
	// Reach is the staleness of the newest data that it can get.
	Reach time.Duration `json:"reach,omitempty"`

	Name     string `json:"name,omitempty"`
	Origin   string `json:"origin,omitempty"`
	Sentinel string `json:"sentinel,omitempty"`

	// Replicas and Drained are its own and those of the tiers below it.
	Replicas   []entry  `json:"replicas,omitempty"`
	Drained    []string `json:"drained,omitempty"`
	AllDrained []string `json:"all_drained,omitempty"`
}

// entry is a trusted replica. Its ID is empty if it is the report's.
type entry struct {
	Addr      string            `json:"addr"`
	ID        replstream.ID     `json:"id,omitempty"`
	Offset    replstream.Offset `json:"offset"`
	Reason    string            `json:"reason,omitempty"`
	Staleness time.Duration     `json:"staleness"`
	Connected time.Duration     `json:"connected"`
}

// heard is a report as it came in. It never changes.
type heard struct {
	report
	from  string
	child bool
	at    time.Time
}

func (f *Fleet) ownReport(r *round, reach time.Time) report {
	own := report{
		RunID: f.cfg.RunID, Wanted: r.wanted, ID: r.state.ID, Live: r.live, Reach: r.now.Sub(reach),
		Name: r.name, Origin: r.origin, Sentinel: f.cfg.SentinelAddr,
		Drained: r.drainedBelow, AllDrained: slices.Sorted(maps.Keys(r.drained)),
	}
	for _, earlier := range r.state.Earlier {
		own.Earlier = append(own.Earlier, earlier.ID)
	}
	return own
}

// currentReport is the latest View's, with its spans brought up to now.
func (f *Fleet) currentReport() report {
	view := f.View()
	own, age := view.report, time.Since(view.at)
	own.Reach += age
	own.Replicas = slices.Clone(own.Replicas)
	for i := range own.Replicas {
		own.Replicas[i].Staleness += age
		own.Replicas[i].Connected += age
	}
	return own
}

// encode compresses, so that thousands of replicas fit in one request.
func (r report) encode() string {
	text, _ := json.Marshal(r) // nothing in it can fail
	return string(s2.EncodeBetter(nil, text))
}

var errBadReport = errors.New("the report on replicas is malformed")

// decode reads a report that came over conn, and makes its addresses ours.
func decode(encoded string, conn net.Conn) (r report, err error) {
	if size, err := s2.DecodedLen([]byte(encoded)); err != nil || size > longestReport {
		return r, errBadReport
	}
	text, err := s2.Decode(nil, []byte(encoded))
	if err != nil || json.Unmarshal(text, &r) != nil {
		return report{}, errBadReport
	}
	host := farHost(conn.RemoteAddr(), conn.LocalAddr())
	valid := len(r.RunID) <= 40 && r.Reach >= 0 && (r.Name == "" || isWord(r.Name))
	adopt := func(addr *string) {
		clean, err := cleanAddr(*addr)
		*addr, valid = onHost(clean, host), valid && err == nil
	}
	if r.Origin != "" {
		adopt(&r.Origin)
	}
	if r.Sentinel != "" {
		if bound, err := netip.ParseAddrPort(r.Sentinel); err == nil && bound.Addr().IsUnspecified() {
			r.Sentinel = net.JoinHostPort(hostOf(conn.RemoteAddr()), strconv.Itoa(int(bound.Port())))
		} else if err != nil || (bound.Addr().IsLoopback() && host != "") {
			r.Sentinel = ""
		}
	}
	for _, list := range [][]string{r.Drained, r.AllDrained} {
		for i := range list {
			adopt(&list[i])
		}
	}
	for i := range r.Replicas {
		e := &r.Replicas[i]
		adopt(&e.Addr)
		if _, known := status.OfferReasons[e.Reason]; e.Reason != "" && !known {
			e.Reason = status.OfferSyncing // a later version's reason still rules it out
		}
		valid = valid && e.Offset >= 0 && e.Staleness >= 0 && e.Connected >= 0
	}
	if !valid {
		return report{}, errBadReport
	}
	return r, nil
}

// Exchange takes the report of the psyncd at the other end of conn and returns
// ours. Only a trusted one is believed, or told of replicas.
func (f *Fleet) Exchange(encoded string, conn net.Conn, trusted bool) (string, error) {
	own := f.currentReport()
	theirs, err := decode(encoded, conn)
	if err != nil {
		return "", err
	}
	child, now := theirs.Port != 0, time.Now()
	f.mu.Lock()
	defer f.mu.Unlock()
	if theirs.Wanted {
		f.wantedAt = now
	}
	if from := net.JoinHostPort(hostOf(conn.RemoteAddr()), strconv.Itoa(theirs.Port)); child && trusted && theirs.RunID != f.cfg.RunID {
		if _, known := f.children[theirs.RunID]; !known && len(f.children) >= mostChildren {
			return "", fmt.Errorf("more than %d psyncd report here", mostChildren)
		}
		f.children[theirs.RunID] = &heard{report: theirs, from: from, child: true, at: now}
	}
	if child || !trusted {
		own.Replicas, own.Drained = nil, nil
	}
	return own.encode(), nil
}

// news is what has come in from outside, as one verdict sees it.
type news struct {
	name, origin string
	// others are the children and peers that have spoken lately.
	others       []*heard
	drained      map[string]bool
	drainedBelow []string
	probed       map[string]replstream.Position
}

func (f *Fleet) news(now time.Time) news {
	f.mu.Lock()
	defer f.mu.Unlock()
	n := news{
		name: cmp.Or(f.cfg.Name, f.above.Name, DefaultName), origin: f.above.Origin,
		drained: map[string]bool{}, drainedBelow: slices.Clone(f.drained), probed: map[string]replstream.Position{},
	}
	maps.DeleteFunc(f.children, func(_ string, h *heard) bool { return now.Sub(h.at) > silentAfter })
	for _, h := range f.children {
		n.others, n.drainedBelow = append(n.others, h), append(n.drainedBelow, h.Drained...)
	}
	slices.Sort(n.drainedBelow)
	n.drainedBelow = slices.Compact(n.drainedBelow)
	all := slices.Clone(n.drainedBelow)
	// A drain outlasts the peer or parent that told of it.
	for _, addr := range f.cfg.Peers {
		if h := f.peers[addr]; h != nil {
			if all = append(all, h.Drained...); now.Sub(h.at) <= silentAfter {
				n.others = append(n.others, h)
			}
		}
	}
	if f.parent != nil {
		all = append(all, f.parent.AllDrained...)
	}
	for _, addr := range all {
		n.drained[addr] = true
	}
	for addr, p := range f.probes {
		n.probed[addr] = p.seen
	}
	return n
}
