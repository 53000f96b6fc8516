package probe

import (
	"strings"
	"testing"
)

func TestOnlyASurePositionCounts(t *testing.T) {
	id := strings.Repeat("a", 40)
	base := "role:slave master_host:::1 master_port:6380 master_link_status:up slave_repl_offset:70 master_replid:" + id + " master_repl_offset:70 "
	for changes, want := range map[string]string{
		"":                        "",
		"master_repl_offset:90":   "", // it has read more than it has applied
		"master_link_status:down": "",
		"master_link_status:down slave_repl_offset:1": "no position", // a load has failed
		"loading:1":            "loading",
		"role:master":          "not a replica",
		"master_replid:":       "Redis 4.0",
		"slave_repl_offset:-1": "Redis 4.0",
	} {
		r, err := readReplica(strings.ReplaceAll(base+changes, " ", "\r\n"))
		switch {
		case want == "" && (err != nil || r.Offset != 70 || string(r.ID) != id || r.master != "[::1]:6380"):
			t.Errorf("%q: got %+v and error %v", changes, r, err)
		case want != "" && (err == nil || !strings.Contains(err.Error(), want)):
			t.Errorf("%q: got error %v, want %q", changes, err, want)
		}
	}
}
