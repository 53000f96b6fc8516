package restore

import (
	"bytes"
	"math"
	"strings"
)

// keySpec says which arguments of a command are keys. They count from 1.
type keySpec struct {
	// first to last, every step'th.
	first, last, step int64
	// count is the argument that says how many keys follow it, every step'th.
	count int64
	// store says that a key follows the word STORE or STOREDIST.
	store bool
	// everyKey marks a command that names no key and may change any.
	everyKey bool
}

// firstIsKey holds for most commands, and is the guess for those of modules.
var firstIsKey = keySpec{first: 1, last: 1, step: 1}

// keySpecs has the other commands that masters send.
var keySpecs = func() map[string]keySpec {
	const all = math.MaxInt64
	specs := map[string]keySpec{}
	for names, spec := range map[string]keySpec{
		"PING REPLCONF SELECT MULTI EXEC DISCARD PUBLISH SPUBLISH SCRIPT FUNCTION": {step: 1},
		"FLUSHALL FLUSHDB SWAPDB": {step: 1, everyKey: true},
		"DEL UNLINK SINTERSTORE SUNIONSTORE SDIFFSTORE PFMERGE PFCOUNT": {first: 1, last: all, step: 1},
		"MSET MSETNX": {first: 1, last: all, step: 2},
		"RENAME RENAMENX COPY SMOVE RPOPLPUSH BRPOPLPUSH LMOVE BLMOVE ZRANGESTORE GEOSEARCHSTORE": {first: 1, last: 2, step: 1},
		"BITOP":                              {first: 2, last: all, step: 1},
		"XGROUP PFDEBUG":                     {first: 2, last: 2, step: 1},
		"ZUNIONSTORE ZINTERSTORE ZDIFFSTORE": {first: 1, last: 1, step: 1, count: 2},
		"EVAL EVALSHA FCALL":                 {step: 1, count: 2},
		"LMPOP ZMPOP":                        {step: 1, count: 1},
		"MSETEX":                             {step: 2, count: 1},
		"SORT GEORADIUS GEORADIUSBYMEMBER":   {first: 1, last: 1, step: 1, store: true},
	} {
		for name := range strings.FieldsSeq(names) {
			specs[name] = spec
		}
	}
	return specs
}()

// keyFinder follows one command's arguments.
type keyFinder struct {
	keySpec
	counted    int64
	afterStore bool
}

func newKeyFinder(upperName []byte) keyFinder {
	if spec, ok := keySpecs[string(upperName)]; ok {
		return keyFinder{keySpec: spec}
	}
	return keyFinder{keySpec: firstIsKey}
}

func (f *keyFinder) isKey(n int64) bool {
	afterCount := n - f.count - 1
	return f.afterStore || (f.first <= n && n <= f.last && (n-f.first)%f.step == 0) ||
		(afterCount >= 0 && afterCount%f.step == 0 && afterCount/f.step < f.counted)
}

// saw takes the start of the nth argument.
func (f *keyFinder) saw(n int64, head []byte) {
	if n == f.count {
		f.counted, _ = parseLength(head)
	}
	f.afterStore = f.store && n > 1 && !f.afterStore &&
		(bytes.EqualFold(head, []byte("STORE")) || bytes.EqualFold(head, []byte("STOREDIST")))
}
