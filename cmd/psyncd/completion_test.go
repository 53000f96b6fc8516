package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestBashCompletes(t *testing.T) {
	t.Parallel()
	script := rig.RunPsyncd(t, "completion", "bash").Stdout
	for typed, want := range map[string]string{
		"s": "serve status", "log --fo": "--follow", "serve --max-d": "--max-disk", "completion ''": "bash zsh fish --help", "verify --dir ''": "",
	} {
		got := rig.Exec(t, "bash", "-c", script+"COMP_WORDS=(psyncd "+typed+`); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _psyncd; echo "${COMPREPLY[*]}"`)
		if got.Output() != want+"\n" {
			t.Errorf("psyncd %s: got %+v, want %q", typed, got, want)
		}
	}
}

func TestManPageAndCompletionsHaveEveryFlag(t *testing.T) {
	t.Parallel()
	var flags []string
	for _, command := range []string{"serve", "check", "status", "log", "export", "verify"} {
		for _, match := range regexp.MustCompile(`(?m)^ +(?:-\w, )?--([\w-]+)`).FindAllStringSubmatch(rig.RunPsyncd(t, "help", command).Stdout, -1) {
			if match[1] != "help" {
				flags = append(flags, match[1])
			}
		}
	}
	if len(flags) < 50 {
		t.Fatalf("the help has only %q", flags)
	}
	for command, prefix := range map[string]string{"man": "--", "completion zsh": "--", "completion fish": "-l "} {
		text := strings.ReplaceAll(rig.RunPsyncd(t, strings.Fields(command)...).Stdout, `\-`, "-")
		for _, flag := range flags {
			if !strings.Contains(text, prefix+flag) {
				t.Errorf("psyncd %s lacks --%s", command, flag)
			}
		}
	}
}
