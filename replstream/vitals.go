package replstream

import (
	"fmt"
	"strconv"
	"strings"
)

// Vitals is Info, with what tells whether a server's data can be trusted.
type Vitals struct {
	Info
	// RunID changes when the server restarts.
	RunID string
	// BacklogSize is the most that its backlog holds.
	BacklogSize int64
	// Evicted counts the keys, and clients' refused writes do not count in Failed:
	// it has only the commands of its master. Before Redis 6.0 it is always 0.
	Evicted, Failed int64
	// Keys has each database's number of keys, and Volatile is how many of all have a TTL.
	Keys     map[string]int64
	Volatile int64
}

// Vitals asks a stock server for all of INFO. One that will not tell gives ErrRefused.
func (m *Master) Vitals() (Vitals, error) {
	header, err := m.call("INFO", "all")
	if err != nil {
		return Vitals{}, err
	}
	if header[0] != '$' {
		return Vitals{}, m.refusal("INFO", header)
	}
	text, err := readBulkBody(m.r, []byte(header), longestInfo)
	if err != nil {
		return Vitals{}, fmt.Errorf("reading INFO: %w", err)
	}
	return parseVitals(text), nil
}

func parseVitals(text string) Vitals {
	v := Vitals{Info: parseInfo(text), Keys: map[string]int64{}}
	for line := range strings.Lines(text) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		switch key {
		case "run_id":
			v.RunID = value
		case "repl_backlog_size":
			v.BacklogSize = count(value)
		case "evicted_keys":
			v.Evicted = count(value)
		case "unexpected_error_replies":
			v.Failed += count(value)
		case "cmdstat_cluster|setslot", "cmdstat_cluster|syncslots":
			// A standalone replica refuses these, and they change no data.
			v.Failed -= countOf(value, "rejected_calls") + countOf(value, "failed_calls")
		default:
			if strings.HasPrefix(key, "db") && strings.HasPrefix(value, "keys=") {
				v.Keys[key] = countOf(value, "keys")
				v.Volatile += countOf(value, "expires")
			}
		}
	}
	v.Failed = max(v.Failed, 0)
	return v
}

// count returns 0 for what is no count. Its bound keeps sums from overflowing.
func count(text string) int64 {
	n, _ := strconv.ParseUint(text, 10, 44)
	return int64(n)
}

// countOf reads one of the pairs in "name=1,other=2".
func countOf(pairs, name string) int64 {
	for pair := range strings.SplitSeq(pairs, ",") {
		if value, found := strings.CutPrefix(pair, name+"="); found {
			return count(value)
		}
	}
	return 0
}
