package released

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

var (
	commandLine = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*)  `)
	flagLine    = regexp.MustCompile(`(?m)^ {2,6}(?:(-\w), )?(--[a-z0-9-]+)(=?)`)
	variable    = regexp.MustCompile(`\$PSYNCD_\w+`)
)

func help(t *testing.T, command ...string) string {
	result := rig.RunPsyncd(t, append(command, "--help")...)
	if result.Code != 0 {
		t.Fatalf("psyncd %s --help: %s", command, result.Output())
	}
	return result.Stdout
}

func TestCommandsAndFlags(t *testing.T) {
	t.Parallel()
	var facts []string
	_, commands, _ := strings.Cut(help(t), "\nCommands:")
	for _, m := range commandLine.FindAllStringSubmatch(commands, -1) {
		command, text := m[1], help(t, m[1])
		facts = append(facts, command)
		for _, flag := range flagLine.FindAllStringSubmatch(text, -1) {
			short, long, takesValue := flag[1], flag[2], flag[3]
			facts = append(facts, command+" "+long+takesValue)
			if short != "" {
				facts = append(facts, command+" "+short+" is "+long)
			}
		}
		for _, name := range variable.FindAllString(text, -1) {
			facts = append(facts, command+" "+name)
		}
	}
	hold(t, "commands", facts)
}

// TestConfigKeys offers psyncd a file with every flag as a key, and keeps those that it knows.
func TestConfigKeys(t *testing.T) {
	t.Parallel()
	const unknown = "no-such-key"
	keys := []string{unknown}
	for _, flag := range flagLine.FindAllStringSubmatch(help(t, "serve"), -1) {
		if key := flag[2][2:]; key != "help" && key != "config" {
			keys = append(keys, key)
		}
	}
	file := filepath.Join(t.TempDir(), "psyncd.yaml")
	must(t, os.WriteFile(file, []byte(strings.Join(keys, ": x\n")+": x\n"), 0o600))
	complaints := rig.RunPsyncd(t, "check", "--offline", "--config", file).Output()
	known := func(key string) bool { return !strings.Contains(complaints, `unknown key "`+key+`"`) }
	if known(unknown) {
		t.Fatalf("an unknown key is no longer reported in the words that this test looks for: %s", complaints)
	}
	var facts []string
	for _, key := range keys {
		if known(key) {
			facts = append(facts, key)
		}
	}
	hold(t, "config", facts)
}
