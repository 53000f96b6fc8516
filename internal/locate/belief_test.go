package locate

import (
	"testing"
	"time"
)

func TestBelief(t *testing.T) {
	type round struct {
		second int
		says   map[string]claim
		want   string
	}
	type says = map[string]claim
	a0, b0, a4, b5, c6 := claim{"a", 0}, claim{"b", 0}, claim{"a", 4}, claim{"b", 5}, claim{"c", 6}
	for name, rounds := range map[string][]round{
		"one node with a higher epoch wins": {
			{0, says{"1": a4, "2": a4, "3": b5}, "b"},
			{1, says{"1": b5, "learned": c6}, "c"},
		},
		"nodes that lag never win": {
			{0, says{"1": b5, "2": a4, "3": a4}, "b"},
			{1, says{"2": a4, "3": a4}, "b"},
			{999, says{"2": a4, "3": a4}, "b"},
		},
		"a minority that forgets never wins": {
			{0, says{"1": b5, "2": b5, "3": b5}, "b"},
			{1, says{"1": a0}, "b"},
			{999, says{"1": a0, "learned": a0}, "b"},
		},
		"a majority that forgets loses to one that remembers": {
			{0, says{"1": b5, "2": b5, "3": b5}, "b"},
			{1, says{"1": a0, "2": a0, "3": b5}, "b"},
			{999, says{"1": a0, "2": a0, "3": b5}, "b"},
		},
		"a reset must last": {
			{0, says{"1": b5, "2": b5, "3": b5}, "b"},
			{1, says{"1": a0, "2": a0}, "b"},
			{2, says{"1": a0, "2": b5}, "b"},
			{20, says{"1": a0, "2": a0}, "b"},
			{29, says{"1": a0, "2": a0}, "b"},
			{30, says{"1": a0, "2": a0}, "a"},
			{31, says{"1": claim{"c", 1}}, "c"},
		},
		"another master in the same epoch is a reset too": {
			{0, says{"1": b0, "2": b0, "3": b0}, "b"},
			{1, says{"1": a0, "2": a0, "3": b0}, "b"},
			{20, says{"1": a0, "2": a0, "3": a0}, "b"},
			{30, says{"1": a0, "2": a0, "3": a0}, "a"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := belief{seeds: []string{"1", "2", "3"}}
			for _, r := range rounds {
				answers := map[string]answer{}
				for node, c := range r.says {
					answers[node] = answer{claim: c}
				}
				if b.update(answers, time.Unix(int64(r.second), 0)); b.master != r.want {
					t.Fatalf("at second %d the master is %q, want %q", r.second, b.master, r.want)
				}
			}
		})
	}
}

func TestAClusterMasterIsFollowedToANewAddress(t *testing.T) {
	b, now := belief{seeds: []string{"old"}}, time.Now()
	old, moved := answer{claim: claim{"old", 3}, owner: "node"}, answer{claim: claim{"new", 3}, owner: "node"}
	for _, round := range []struct {
		answers map[string]answer
		want    string
	}{
		{map[string]answer{"old": old}, "old"},
		{map[string]answer{"peer 1": moved, "peer 2": old}, "old"},
		{map[string]answer{"peer 1": {claim: claim{"other", 3}, owner: "another node"}}, "old"},
		{map[string]answer{"peer 1": moved, "peer 2": moved}, "new"},
	} {
		if b.update(round.answers, now); b.master != round.want {
			t.Fatalf("after %v the master is %q, want %q", round.answers, b.master, round.want)
		}
	}
}
