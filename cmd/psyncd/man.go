package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/psyncd/psyncd/internal/config"
)

func init() { register("man", "Print the manual page, for man -l -.", &manCmd{}) }

type manCmd struct{}

const manEnd = `.SH FILES
.TP
.I /etc/psyncd/psyncd.yaml
The configuration of psyncd.service.
.TP
.I /etc/psyncd/NAME.yaml
That of psyncd@NAME.service.
.TP
.I /var/lib/psyncd
The store.
.TP
.I /usr/share/doc/psyncd
The full manual.
`

// Run makes the page from the same model as --help, so that the two cannot differ.
func (*manCmd) Run(parsed *kong.Context) error {
	var page manPage
	fmt.Fprintf(&page, ".TH PSYNCD 1 \"\" \"psyncd %s\"\n.nh\n.ad l\n", roff(buildVersion()))
	page.WriteString(".SH NAME\npsyncd \\- replication proxy for Redis and Valkey\n.SH SYNOPSIS\n.B psyncd\n.I command\n.RI [ flags ]\n.SH DESCRIPTION\n")
	page.prose(parsed.Model.Help)
	page.WriteString(".SH COMMANDS\n")
	// The first to have a flag describes it in full, and serve has the most.
	commands := slices.Clone(parsed.Model.Children)
	if i := slices.IndexFunc(commands, func(c *kong.Node) bool { return c.Name == "serve" }); i > 0 {
		commands[0], commands[i] = commands[i], commands[0]
	}
	described := map[string]bool{}
	for _, command := range commands {
		fmt.Fprintf(&page, ".SS \"psyncd %s\"\n", roff(command.Summary()))
		page.prose(command.Help + "\n\n" + command.Detail)
		for _, flag := range command.Flags {
			// Only the settings of serve have a group, and check takes them all.
			if flag.Group == nil || !described[flag.Name] {
				page.flag(flag)
			}
			described[flag.Name] = true
		}
	}
	_, err := io.WriteString(parsed.Stdout, page.String()+manEnd)
	return err
}

type manPage struct{ strings.Builder }

// prose takes help, whose indented paragraphs are examples.
func (p *manPage) prose(help string) {
	for paragraph := range strings.SplitSeq(strings.TrimSpace(help), "\n\n") {
		if strings.HasPrefix(paragraph, "\t") {
			fmt.Fprintf(p, ".IP\n.EX\n%s\n.EE\n", roff(strings.ReplaceAll(paragraph, "\t", "")))
		} else {
			fmt.Fprintf(p, ".PP\n%s\n", roff(paragraph))
		}
	}
}

func (p *manPage) flag(flag *kong.Flag) {
	name := "--" + flag.Name
	if flag.Short != 0 {
		name = fmt.Sprintf("-%c, %s", flag.Short, name)
	}
	fmt.Fprintf(p, ".TP\n\\fB%s\\fR", roff(name))
	if !flag.IsBool() {
		fmt.Fprintf(p, " \\fI%s\\fR", roff(cmp.Or(flag.PlaceHolder, "VALUE")))
	}
	fmt.Fprintf(p, "\n%s\n", roff(config.HelpFormatter(flag.Value)))
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "\n.", "\n\\&.")

// roff keeps text from being read as requests, and commands fit to be copied.
func roff(text string) string { return roffEscapes.Replace("\n" + text)[1:] }
