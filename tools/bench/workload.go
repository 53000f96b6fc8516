package main

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// opening is what a real origin puts before its first command.
const opening = "*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n"

// A workload is an endless stream: the opening, then one pre-built lap of SETs
// over and over. An offset counts the stream's bytes, as in Redis.
type workload struct {
	lap  []byte
	ends []int // where each command of the lap ends
	sums map[[2]int64]uint32
}

// values makes the value of the i-th key.
type values func(rng *rand.Rand, i int) []byte

// newWorkload sets each of the keys once a lap, in a random but repeatable order.
func newWorkload(keys int, seed uint64, value values) *workload {
	rng := rand.New(rand.NewPCG(seed, 0))
	w := &workload{sums: map[[2]int64]uint32{}}
	for _, i := range rng.Perm(keys) {
		v := value(rng, i)
		w.lap = fmt.Appendf(w.lap, "*3\r\n$3\r\nSET\r\n$16\r\nkey:%012d\r\n$%d\r\n%s\r\n", i, len(v), v)
		w.ends = append(w.ends, len(w.lap))
	}
	return w
}

// slice returns the first contiguous run of the bytes in (from, to].
func (w *workload) slice(from, to int64) []byte {
	var p []byte
	if from < int64(len(opening)) {
		p = []byte(opening)[from:]
	} else {
		p = w.lap[(from-int64(len(opening)))%int64(len(w.lap)):]
	}
	return p[:min(int64(len(p)), to-from)]
}

// commands returns how many SETs are whole at an offset.
func (w *workload) commands(offset int64) int64 {
	offset = max(offset-int64(len(opening)), 0)
	laps, rest := offset/int64(len(w.lap)), offset%int64(len(w.lap))
	whole, _ := slices.BinarySearch(w.ends, int(rest)+1)
	return laps*int64(len(w.ends)) + int64(whole)
}

// advance returns the end of the n-th SET that ends after an offset; n is at least 1.
func (w *workload) advance(offset int64, n int) int64 {
	last, keys := w.commands(offset)+int64(n)-1, int64(len(w.ends))
	return int64(len(opening)) + last/keys*int64(len(w.lap)) + int64(w.ends[last%keys])
}

// sum returns the CRC-32C of the bytes in (from, to].
func (w *workload) sum(from, to int64) uint32 {
	span := [2]int64{from, to}
	crc, known := w.sums[span]
	for !known && from < to {
		p := w.slice(from, to)
		crc = crc32.Update(crc, castagnoli, p)
		from += int64(len(p))
	}
	w.sums[span] = crc
	return crc
}

// fillRandom writes text that LZF cannot shorten.
func fillRandom(rng *rand.Rand, p []byte) {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	var bits uint64
	for i := range p {
		if i%10 == 0 {
			bits = rng.Uint64()
		}
		p[i] = alphabet[bits&63]
		bits >>= 6
	}
}

func randomValues(size int) values {
	return func(rng *rand.Rand, _ int) []byte {
		p := make([]byte, size)
		fillRandom(rng, p)
		return p
	}
}

// sessionValue is a web session as JSON, about 500 bytes: fixed field names,
// words from short lists, and tokens and numbers that do not compress.
func sessionValue(rng *rand.Rand, i int) []byte {
	pick := func(words ...string) string { return words[rng.IntN(len(words))] }
	token := make([]byte, 32)
	fillRandom(rng, token)
	created := 1_750_000_000 + rng.IntN(30_000_000)
	p := fmt.Appendf(nil, `{"session":"%016x%016x","user_id":%d,"email":"%s.%s%d@%s","locale":"%s","plan":"%s",`,
		rng.Uint64(), rng.Uint64(), i,
		pick("ana", "bo", "chen", "dara", "emil", "fatima", "goran", "hana", "ivan", "june", "kofi", "lena"),
		pick("silva", "kim", "novak", "okafor", "meyer", "rossi", "tanaka", "khan", "dubois", "berg"),
		rng.IntN(1000), pick("example.com", "example.org", "example.net"),
		pick("en-US", "en-GB", "de-DE", "fr-FR", "ja-JP", "pt-BR"), pick("free", "team", "business"))
	p = fmt.Appendf(p, `"csrf":"%s","created":%d,"seen":%d,"ip":"10.%d.%d.%d","agent":"Mozilla/5.0 (%s) Chrome/%d.0.%d.%d","cart":[`,
		token, created, created+rng.IntN(86400), rng.IntN(256), rng.IntN(256), rng.IntN(256),
		pick("Windows NT 10.0; Win64; x64", "Macintosh; Intel Mac OS X 10_15_7", "X11; Linux x86_64", "Linux; Android 14"),
		120+rng.IntN(20), 6000+rng.IntN(1000), rng.IntN(200))
	for item := range rng.IntN(7) {
		if item > 0 {
			p = append(p, ',')
		}
		p = fmt.Appendf(p, `{"sku":"SKU-%06d","quantity":%d,"price":%d.%02d}`,
			rng.IntN(1_000_000), 1+rng.IntN(4), rng.IntN(200), rng.IntN(100))
	}
	return append(p, "]}"...)
}
