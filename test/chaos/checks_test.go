package chaos

import (
	"encoding/json"
	"slices"
)

// check is a promise that is judged at the end of every round, when all nodes agree.
type check struct {
	promise string
	judge   func(*run) error
}

// A scene also judges these while its fault lasts.
const (
	stillServes    = "a psyncd that could serve a new replica without the origin still can"
	noNeedlessWait = "no replica waits without a cause"
)

var checks = []check{
	{"a point that could be restored still can", eachTier((*run).judgePoints)},
	{stillServes, eachTier((*run).judgeService)},
	{"psyncd takes no full sync where a direct replica on the same link took none", (*run).judgeTwin},
	// A second change of master may bring back what the first had lost.
	{probesAreTrue, func(r *run) error { return r.judgeProbes(r.master, r.round.changes <= 1) }},
}

func eachTier(judge func(*run, *tier) error) func(*run) error {
	return func(r *run) error {
		for _, p := range r.tiers() {
			if err := judge(r, p); err != nil {
				return err
			}
		}
		return nil
	}
}

// runChecks reports every promise that the round has broken.
func (r *run) runChecks() {
	for _, p := range r.tiers() {
		p.before, p.now = p.now, r.look(p)
	}
	for _, c := range checks {
		if err := c.judge(r); err != nil && !r.round.first {
			r.t.Errorf("broken: %s: %v", c.promise, err)
		}
	}
	if r.t.Failed() {
		r.t.FailNow()
	}
}

// entry is a line of psyncd's log.
type entry struct {
	Message, Side, Peer, Kind, Reason, Source, Because string

	// A rewind keeps the stream up to Offset, and moves the Abandoned bytes after it to a file.
	Offset    int64
	Abandoned int64 `json:"abandoned_bytes"`

	// A deletion names what could have been restored.
	RestorableID   string `json:"restorable_id"`
	RestorableFrom int64  `json:"restorable_from"`
	RestorableTo   int64  `json:"restorable_to"`
}

func parseEntry(line string) (e entry) {
	_ = json.Unmarshal([]byte(line), &e) // the rig reports a crash's text
	return e
}

// logged returns the entries after a byte position in the log that meet a condition.
func (r *run) logged(p *tier, position int64, keep func(entry) bool) (entries []entry) {
	lines, _ := p.linesAfter(r.t, position)
	for _, line := range lines {
		entries = append(entries, parseEntry(line))
	}
	return slices.DeleteFunc(entries, func(e entry) bool { return !keep(e) })
}
