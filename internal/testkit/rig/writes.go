package rig

import (
	"encoding/binary"
	"math/rand/v2"
	"strconv"
)

// Counters is a Batch whose result changes if a command is lost, doubled or
// moved. It adds 1 to "counter". Its keys suit no Cluster; see Tagged.
func Counters(rng *rand.Rand) [][]any { return counters(rng, "") }

// Tagged is Counters with every key in the slot of a hash tag such as "{a}".
func Tagged(tag string) Batch {
	return func(rng *rand.Rand) [][]any { return counters(rng, tag) }
}

func counters(rng *rand.Rand, prefix string) [][]any {
	return [][]any{
		{"INCR", prefix + "counter"},
		{"APPEND", prefix + "trail", letter(rng)},
		{"INCRBY", prefix + "sum", rng.IntN(1000)},
	}
}

const mixedScript = `redis.call('INCR', KEYS[1]); return redis.call('APPEND', KEYS[2], ARGV[1])`

// Mixed is Counters in four databases, with lists, hashes, sorted sets,
// transactions, scripts, expiry and now and then a large value. Every version runs it.
func Mixed(rng *rand.Rand) [][]any {
	n := strconv.Itoa(rng.IntN(8))
	batch := append([][]any{{"SELECT", rng.IntN(4)}}, Counters(rng)...)
	switch rng.IntN(6) {
	case 0:
		batch = append(batch, []any{"RPUSH", "ring", letter(rng)}, []any{"RPOPLPUSH", "ring", "ring"})
	case 1:
		batch = append(batch, []any{"HINCRBY", "hash", n, 3}, []any{"ZINCRBY", "ranks", 2, n})
	case 2:
		batch = append(batch, []any{"MULTI"}, []any{"DECR", "from"}, []any{"APPEND", "trail", letter(rng)},
			[]any{"SELECT", rng.IntN(4)}, []any{"INCR", "to"}, []any{"EXEC"})
	case 3:
		batch = append(batch, []any{"EVAL", mixedScript, 2, "scripted", "trail", letter(rng)})
	case 4:
		batch = append(batch, []any{"SETEX", "lasting:" + n, 86400, letter(rng)}, []any{"PSETEX", "fleeting:" + n, 1 + rng.IntN(50), "x"})
	case 5:
		size := 1 + rng.IntN(512)
		if rng.IntN(16) == 0 {
			size <<= 9
		}
		batch = append(batch, []any{"SET", "blob:" + n, Noise(rng, size)})
	}
	return batch
}

func letter(rng *rand.Rand) string { return string(rune('a' + rng.IntN(26))) }

// Noise returns n bytes that no compression shrinks.
func Noise(rng *rand.Rand, n int) []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], rng.Uint64())
	data := make([]byte, n)
	_, _ = rand.NewChaCha8(seed).Read(data) // it never fails
	return data
}

// Pipeline runs commands that must all succeed, on one connection of their own.
func (r *Redis) Pipeline(commands ...[]any) {
	r.t.Helper()
	client := Client(r.t, r.ClientOptions())
	defer func() { _ = client.Close() }()
	must(r.t, "writing to "+r.name, pipeline(client, commands))
}

const valueSize = 16 << 10

// Fill adds about size bytes to the dataset, and so to its snapshots, under keys that start with prefix.
func (r *Redis) Fill(prefix string, size int) {
	r.t.Helper()
	r.pour(size, func(i int) string { return prefix + strconv.Itoa(i) })
}

// Churn adds at least size bytes to the stream, and next to nothing to the dataset.
func (r *Redis) Churn(size int) {
	r.t.Helper()
	r.pour(size, func(int) string { return "churn" })
}

func (r *Redis) pour(size int, key func(int) string) {
	r.t.Helper()
	rng := rand.New(rand.NewPCG(rand.Uint64(), 0))
	var batch [][]any
	for i := 0; size > 0; i++ {
		n := min(size, valueSize)
		size -= n
		// The counter shows a lost or doubled value even if the next one overwrites it.
		batch = append(batch, []any{"SET", key(i), Noise(rng, n)}, []any{"INCR", "poured"})
		if len(batch) == 128 || size == 0 {
			must(r.t, "writing to "+r.name, pipeline(r.Client, batch))
			batch = batch[:0]
		}
	}
}
