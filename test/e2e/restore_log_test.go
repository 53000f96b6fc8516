package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

type loggedCommand struct {
	Offset  int64
	End     int64 `json:"end_offset"`
	Time    time.Time
	DB      int
	Command string
	Args    []string
	Sizes   []int64 `json:"arg_sizes"`
	Count   int     `json:"arg_count"`
	Cut     bool
}

func readLog(t *testing.T, dir string, flags ...string) (commands []loggedCommand) {
	t.Helper()
	for line := range strings.Lines(wantRun(t, 0, append([]string{"log", "--json", "--dir", dir}, flags...)...).Stdout) {
		var c loggedCommand
		relayMust(t, json.Unmarshal([]byte(line), &c))
		commands = append(commands, c)
	}
	return commands
}

// wantLogged checks the text lines, less offset and time, joined by "; ".
func wantLogged(t *testing.T, dir, want string, flags ...string) {
	t.Helper()
	var got []string
	for line := range strings.Lines(wantRun(t, 0, append([]string{"log", "--dir", dir}, flags...)...).Stdout) {
		got = append(got, strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 3)[2])
	}
	// Newer servers begin their stream with a PING, whatever its period.
	relayWant(t, fmt.Sprintf("psyncd log %q", flags), strings.TrimPrefix(strings.Join(got, "; "), "db0 PING; "), want)
}

func TestRestoreLogFilters(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.origin.Pipeline([]any{"SET", "user:1", "cart:1"}, []any{"MSET", "x", "user:2", "cart:2", "y"})
	first := markPoint(c)
	c.origin.Pipeline([]any{"SELECT", 3}, []any{"set", "user:3", "v"})
	second := markPoint(c)
	// It starts a block, with no SELECT of its own.
	c.origin.Pipeline([]any{"SELECT", 3}, []any{"RENAME", "user:3", "cart:3"}, []any{"FLUSHDB"})
	markPoint(c)
	const (
		set, mset           = "db0 SET user:1 cart:1", "db0 MSET x user:2 cart:2 y"
		set3, rename, flush = "db3 SET user:3 v", "db3 RENAME user:3 cart:3", "db3 FLUSHDB"
	)
	at := readLog(t, c.relay.Dir, "--command", "rename")[0]

	for _, tc := range []struct{ flags, want []string }{
		{nil, []string{set, mset, set3, rename, flush}},
		{[]string{"--all"}, []string{"db0 SELECT 0", set, mset, "db3 SELECT 3", set3, rename, flush}},
		{[]string{"--command", "Set,flushdb", "--command", "nope"}, []string{set, set3, flush}},
		{[]string{"--key", "user:*"}, []string{set, set3, rename, flush}},
		{[]string{"--key", "cart:[12]", "--key", "nope"}, []string{mset, flush}},
		{[]string{"--key", "user:?", "--db", "0"}, []string{set}},
		{[]string{"--since", first.time}, []string{set3, rename, flush}},
		{[]string{"--since", first.time, "--until", second.time}, []string{set3}},
		{[]string{"--since", at.Time.Format(time.RFC3339Nano), "--command", "rename,set"}, []string{rename}},
		{[]string{"--until", "1h ago"}, nil},
		{[]string{"--from", second.offset}, []string{rename, flush}},
		{[]string{"--from", fmt.Sprint(at.Offset + 1)}, []string{flush}},
		{[]string{"--from", first.offset, "--to", fmt.Sprint(at.Offset)}, []string{set3, rename}},
	} {
		wantLogged(t, c.relay.Dir, strings.Join(tc.want, "; "), tc.flags...)
	}

	c.relay.Stop()
	var offset int64
	for _, command := range readLog(t, c.relay.Dir, "--all") {
		relayWant(t, "the offset of "+command.Command, command.Offset, offset)
		offset = command.End
	}
	relayWant(t, "the last offset", offset, c.origin.Offset())
	for _, beyond := range [][]string{{"--from", "999999"}, {"--until", "1h ago"}, {"--since", "1h ago"}} {
		relayWantText(t, "the warning", wantRun(t, 0, append([]string{"log", "--dir", c.relay.Dir}, beyond...)...).Stderr,
			fmt.Sprint("from offset 0 to ", offset))
	}
	for _, bad := range [][]string{{"--key", "[a"}, {"--since", "soon"}, {"--from", "9", "--to", "1"}, {"--since", "now", "--until", "1h ago"}, {"--max-bytes", "0"}} {
		relayWantText(t, "the refusal", wantRun(t, 2, append([]string{"log", "--dir", c.relay.Dir}, bad...)...).Stderr, bad[0])
	}
}

func TestRestoreLogEscapesAndCuts(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.origin.Pipeline([]any{"SET", "a b\"", "\x00\xff\r\n\x1b[2J\\é"}, []any{"SET", "empty", ""},
		[]any{"SET", "long", strings.Repeat("x", 3*relayMiB)}, []any{"SADD", "set", 1, 2, 3, 4})
	rig.Converged(t, c.origin, c.relay)

	wantLogged(t, c.relay.Dir, `db0 SET "a b\"" "\x00\xff\r\n\x1b[2J\\é"; db0 SET empty ""; `+
		`db0 SET long "`+strings.Repeat("x", 64)+`"...(3145728 bytes); db0 SADD set 1 2 ...(5 arguments)`, "--max-args", "3")
	var got []string
	for _, command := range readLog(t, c.relay.Dir, "--max-bytes", "12", "--max-args", "2") {
		got = append(got, fmt.Sprint(command.Args, command.Sizes, command.Count, command.Cut))
	}
	relayWant(t, "the JSON", strings.Join(got, "; "), `[a b" \x00\xff\r\n\x1b[2J\\é] [4 11] 2 false; [empty ] [5 0] 2 false; `+
		`[long xxxxxxxxxxxx] [4 3145728] 2 true; [set 1] [3 1] 5 true`)
}

// Retention cuts the stream anywhere, so the first byte held may lie inside a value that looks like commands.
func TestRestoreLogStartsAtAWholeCommandAfterRetention(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings, relayLargeBacklog).serve("--max-disk", "4mb")
	decoy := strings.Repeat("*1\r\n$8\r\nFLUSHALL\r\n", 40_000)
	for range 10 {
		c.origin.Pipeline([]any{"SELECT", 7}, []any{"SET", "decoy", decoy})
		rig.Reached(t, c.origin.Offset(), c.relay)
	}
	c.relay.Stop()

	commands := readLog(t, c.relay.Dir, "--all")
	if len(commands) == 0 || len(commands) > 5 {
		t.Fatalf("the log has %d commands", len(commands))
	}
	for _, command := range commands {
		relayWant(t, "a command", fmt.Sprintf("db%d %s %d", command.DB, command.Command, command.Sizes[1]), fmt.Sprint("db7 SET ", len(decoy)))
	}
	relayWant(t, "the last offset", commands[len(commands)-1].End, c.origin.Offset())
}
