package e2e

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strconv"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// relayEveryType writes each kind of value that the version has, in both its small and its large encoding.
func relayEveryType(v rig.Version, p string) [][]any {
	commands := [][]any{
		{"SET", p + "binary\x00\r\n", "\xff\x00\r\n*1\r\n"}, {"SET", p + "empty", ""},
		{"INCRBY", p + "int", -7}, {"INCRBYFLOAT", p + "float", 0.1},
		{"SETBIT", p + "bitmap", 4000, 1}, {"BITFIELD", p + "bits", "INCRBY", "u8", 0, 9},
		{"PFADD", p + "hll", "a", "b"}, {"GEOADD", p + "geo", 13.4, 52.5, "Berlin"},
		{"SADD", p + "ints", 1, 2, 3}, {"SPOP", p + "ints"},
		{"SET", p + "lasting", "v", "EX", 86400},
		{"EVAL", "return redis.call('INCR', KEYS[1])", 1, p + "scripted"},
	}
	for name, size := range map[string]int{"small": 3, "large": 600} {
		for i := range size {
			member := "m" + strconv.Itoa(i)
			commands = append(commands, []any{"RPUSH", p + name + "list", member}, []any{"SADD", p + name + "set", member},
				[]any{"HSET", p + name + "hash", member, i}, []any{"ZADD", p + name + "zset", float64(i) / 3, member})
		}
	}
	if v.AtLeast(5, 0) {
		commands = append(commands, []any{"XADD", p + "stream", "*", "f", 1}, []any{"XADD", p + "stream", "*", "f", 2},
			[]any{"XGROUP", "CREATE", p + "stream", "g", 0}, []any{"XREADGROUP", "GROUP", "g", "c", "COUNT", 1, "STREAMS", p + "stream", ">"})
	}
	if v.AtLeast(7, 0) {
		library := fmt.Sprintf("#!lua name=%slib\nredis.register_function('%sbump', function(k) return redis.call('INCR', k[1]) end)", p, p)
		commands = append(commands, []any{"FUNCTION", "LOAD", library}, []any{"FCALL", p + "bump", 1, p + "called"})
	}
	if v.AtLeast(7, 4) {
		commands = append(commands, []any{"HEXPIRE", p + "smallhash", 86400, "FIELDS", 1, "m0"})
	}
	return append(commands,
		[]any{"SELECT", 9}, []any{"SET", p + "mover", 1}, []any{"MOVE", p + "mover", 15}, []any{"RPUSH", p + "swapped", 1},
		[]any{"SWAPDB", 9, 10}, []any{"SELECT", 11}, []any{"SET", "doomed", 1}, []any{"FLUSHDB"})
}

func TestRelayCarriesEveryKindOfData(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	v := c.origin.Version
	c.origin.Pipeline(relayEveryType(v, "snapshot_")...)
	sha := c.origin.Do("SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])")
	c.serve()
	live := c.join()
	listener := live.Client.Subscribe(t.Context(), "news")
	defer func() { _ = listener.Close() }()
	_, err := listener.Receive(t.Context())
	relayMust(t, err)

	c.origin.Pipeline(relayEveryType(v, "stream_")...)
	c.origin.Pipeline([]any{"EVALSHA", sha, 1, "by sha"}, []any{"PUBLISH", "news", "hello"}, []any{"SET", "fleeting", 1, "PX", 20})
	rig.Until(t, "a key to expire", func() bool { return c.origin.Do("GET", "fleeting") == nil })
	c.join() // this one replays it all
	c.converge()
	c.wantFull(1, 2)

	message, err := listener.ReceiveTimeout(t.Context(), rig.Patience)
	relayMust(t, err)
	relayWantText(t, "the message", fmt.Sprint(message), "hello")
	// What DEBUG DIGEST leaves out.
	var queries [][]any
	for _, p := range []string{"snapshot_", "stream_"} {
		if v.AtLeast(5, 0) {
			queries = append(queries, []any{"XPENDING", p + "stream", "g"})
		}
		if v.AtLeast(7, 0) {
			queries = append(queries, []any{"PEXPIRETIME", p + "lasting"}, []any{"FUNCTION", "LIST", "LIBRARYNAME", p + "lib", "WITHCODE"})
		}
	}
	for _, query := range queries {
		for _, replica := range c.replicas {
			if got, want := replica.Do(query...), c.origin.Do(query...); !reflect.DeepEqual(got, want) {
				t.Errorf("%v: got %v, want %v", query, got, want)
			}
		}
	}
}

func TestRelayPassesHugeUnitsInFlatMemory(t *testing.T) {
	t.Parallel()
	const size = 64 * relayMiB
	c := newRelayChain(t).serve()
	c.join()
	value := rig.Noise(rand.New(rand.NewPCG(1, 1)), size)

	c.origin.Do("SET", "huge", value)
	c.converge()
	c.origin.Do("DEL", "huge")

	transaction := [][]any{{"MULTI"}}
	for i := 0; i < size; i += 8 << 10 {
		transaction = append(transaction, []any{"SET", "part", value[i : i+8<<10]}, []any{"INCR", "counter"})
	}
	c.origin.Pipeline(append(transaction, []any{"EXEC"})...)

	wide := []any{"RPUSH", "wide"}
	for i := range 200_000 {
		wide = append(wide, i)
	}
	c.origin.Do(wide...)

	c.converge()
	c.wantFull(1, 1)
	// The heap's address space never shrinks, so this is its peak.
	if peak := c.relay.Metrics()["go_memstats_heap_sys_bytes"]; peak == 0 || peak > size/2 {
		t.Errorf("the heap reached %.0f bytes for units of %d", peak, size)
	}
}
