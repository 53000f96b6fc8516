package locate

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

// table reads lines of "id flags master slots…" between semicolons.
func table(t *testing.T, short string) []member {
	t.Helper()
	var text strings.Builder
	for line := range strings.SplitSeq(short, ";") {
		f := strings.Fields(line)
		fmt.Fprintf(&text, "%s %[1]s:1 %s %s 0 0 1 connected %s\n", f[0], f[1], f[2], strings.Join(f[3:], " "))
	}
	members, err := parseNodes(text.String(), "")
	if err != nil {
		t.Fatal(err)
	}
	return members
}

func TestShardIsKnownAgain(t *testing.T) {
	ours := shard{Master: "a", Replicas: []string{"r"}, Slots: Slots{{0, 99}}}
	empty := shard{Master: "a", Replicas: []string{"r"}}
	left := shard{Master: "a", Gone: true}
	for name, c := range map[string]struct {
		shard       shard
		table, want string
	}{
		"the first slot has moved":          {ours, "a master - 1-99; b master - 0 100-199", "a"},
		"all slots were swapped":            {ours, "a master - 100-199; b master - 0-99", "a"},
		"no slots are left":                 {ours, "a master -; r slave a; b master - 0-199", "a"},
		"a new shard took them all":         {ours, "a master -; n master - 0-99", "a"},
		"failover":                          {ours, "a master,fail -; r master - 0-99; b master - 100-199", "r"},
		"failover and resharding":           {ours, "a slave r; r master - 50-150; b master - 0-49 151-199", "r"},
		"failover without slots":            {empty, "a slave r; r master -; b master - 0-199", "r"},
		"all nodes were replaced":           {ours, "n master - 0-99; b master - 100-199", "n"},
		"its replica leads another shard":   {ours, "a master -; r master - 100-199; n master - 0-99", "a"},
		"it has joined another shard":       {ours, "a myself,slave b; r slave b; b master - 0-199", "gone"},
		"a bystander cannot tell that":      {ours, "a slave b; b myself,master - 0-199", "unknown"},
		"it was emptied and removed":        {ours, "b master - 0-199", "unknown"},
		"it was promoted in that shard":     {left, "a myself,master - 0-199; b slave a", "gone"},
		"it has become an empty master too": {left, "a master -; b master - 0-199", "a"},
	} {
		master, err := c.shard.find(table(t, c.table))
		got := master.id
		if errors.Is(err, ErrShardGone) {
			got = "gone"
		} else if err != nil {
			got = "unknown"
		}
		if got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestAnotherSlotOrClusterPicksAnew(t *testing.T) {
	const memory = `{"slot":0,"seeds":["a:1"],"master":"a","slots":[[1,99]]}`
	for _, c := range []struct {
		slot              int
		seed, table, want string
	}{
		{0, "a:1", "a master - 1-99; b master - 0 100", "a"},
		{0, "b:1", "a master - 1-99; b master - 0 100", "a"},
		{100, "a:1", "a master - 1-99; b master - 0 100", "b"},
		{0, "x:1", "x master - 0-199", "x"},
		{0, "a:1", "b master - 0-199", ""},
	} {
		l := NewCluster(Options{Addrs: []string{c.seed}, Slot: c.slot, Shard: true})
		closing(t, l.Locator)
		l.Recall(memory, l.log)
		if got, _ := l.pick(table(t, c.table)); got.id != c.want {
			t.Errorf("%+v: got %q", c, got.id)
		}
	}
}
