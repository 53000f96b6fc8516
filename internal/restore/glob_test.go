package restore

import (
	"slices"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestGlobAgreesWithKEYS(t *testing.T) {
	server := rig.StartRedis(t)
	keys := []string{"a", "b", "ab", "abc", "aXbXc", "A", "user:1", "user:12", "a/b", "*", "[", "]", "-", "^", `\`, "é", "\x00\n"}
	for _, key := range keys {
		server.Do("SET", key, 1)
	}
	for _, pattern := range []string{
		"*", "**", "?", "??", "a", "a*", "*b", "a*b*c", "*a*a*", "user:?", "a?b", "[ab]", "[^ab]", "[a-b]*", "[b-a]",
		`\*`, `\[`, `[\]]`, `\\`, `\`, "[a^]", "[-a]", "é", "\x00*",
	} {
		want, err := server.Client.Keys(t.Context(), pattern).Result()
		if err != nil {
			t.Fatal(err)
		}
		glob, err := ParseGlob(pattern)
		if err != nil {
			t.Fatalf("%q: %v", pattern, err)
		}
		for _, key := range keys {
			glob.reset()
			glob.feed([]byte(key[:len(key)/2]))
			glob.feed([]byte(key[len(key)/2:]))
			if glob.matched() != slices.Contains(want, key) {
				t.Errorf("%q on %q: got %v, but KEYS gives %q", pattern, key, glob.matched(), want)
			}
		}
	}
}
