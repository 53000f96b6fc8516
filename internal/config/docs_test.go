package config

import (
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/psyncd/psyncd/internal/auth"
)

const (
	referencePage = "../../docs/configuration.md"
	securityPage  = "../../docs/security.md"
)

func TestReferenceListsEverySetting(t *testing.T) {
	type row struct {
		fallback string
		reload   bool
	}
	documented := make(map[string]row)
	rows := regexp.MustCompile("(?m)^\\| `--([a-z-]+)` \\|([^|\n]*)\\|([^|\n]*)\\| .+ \\|$")
	for _, m := range rows.FindAllStringSubmatch(contents(t, referencePage), -1) {
		if _, listed := documented[m[1]]; listed {
			t.Errorf("--%s is listed twice", m[1])
		}
		documented[m[1]] = row{strings.Trim(m[2], " `"), strings.TrimSpace(m[3]) == "yes"}
	}
	for _, flag := range kong.Must(&Flags{}, kong.NoDefaultHelp()).Model.Flags {
		got, listed := documented[flag.Name]
		if want := (row{flag.Tag.Get("fallback"), reloadable(flag.Name)}); !listed || got != want {
			t.Errorf("--%s: listed %t, as %+v; want %+v", flag.Name, listed, got, want)
		}
		delete(documented, flag.Name)
	}
	for name := range documented {
		t.Errorf("--%s is documented but does not exist", name)
	}
}

// example returns the first fenced block of a language.
func example(t *testing.T, page, language string) string {
	t.Helper()
	_, rest, _ := strings.Cut(contents(t, page), "```"+language+"\n")
	block, _, found := strings.Cut(rest, "```")
	if !found {
		t.Fatalf("%s has no %s example", page, language)
	}
	return block
}

func TestExamplesInTheManualLoad(t *testing.T) {
	c := input{yaml: example(t, referencePage, "yaml")}.must(t)
	equal(t, "password", c.Access.Password, "s3cret/with@anything%")
	c = args("--users-file", writeFile(t, example(t, securityPage, "text"))).must(t)
	equal(t, "rights", rights(c, "edge", "secret"), auth.Sync)
}
