package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/alecthomas/kong"
)

func init() { register("completion", "Print a shell's completion script.", &completionCmd{}) }

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (*completionCmd) Help() string {
	return `The Debian package installs all three.

Examples:

	source <(psyncd completion bash)
	psyncd completion zsh > "${fpath[1]}/_psyncd"
	psyncd completion fish > ~/.config/fish/completions/psyncd.fish`
}

func (c *completionCmd) Run(parsed *kong.Context) error {
	var script strings.Builder
	map[string]func(*strings.Builder, []*kong.Node){
		"bash": writeBash, "zsh": writeZsh, "fish": writeFish,
	}[c.Shell](&script, parsed.Model.Children)
	_, err := io.WriteString(parsed.Stdout, script.String())
	return err
}

// takesPath goes by the placeholder in the help.
func takesPath(flag *kong.Flag) bool {
	return flag.PlaceHolder == "FILE" || flag.PlaceHolder == "DIR" || flag.PlaceHolder == "PROGRAM"
}

// argument says what a command takes besides flags: one of some words, a folder, or neither.
func argument(command *kong.Node) (words string, folder bool) {
	if len(command.Positional) == 0 {
		return "", false
	}
	return strings.ReplaceAll(command.Positional[0].Enum, ",", " "), command.Positional[0].Name == "dir"
}

// singleQuoted suits all three shells, given that no help has a backslash.
func singleQuoted(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func writeBash(out *strings.Builder, commands []*kong.Node) {
	out.WriteString("_psyncd() {\n\tlocal word=${COMP_WORDS[COMP_CWORD]} words\n\tcase ${COMP_WORDS[1]} in\n")
	var names []string
	for _, command := range commands {
		names = append(names, command.Name)
		words, _ := argument(command)
		for _, flag := range command.Flags {
			words += " --" + flag.Name
		}
		fmt.Fprintf(out, "\t%s) words='%s --help' ;;\n", command.Name, words)
	}
	// Without a match, bash falls back to file names.
	fmt.Fprintf(out, `	esac
	if ((COMP_CWORD == 1)) || [[ ${COMP_WORDS[1]} == help ]]; then
		words='%s help'
	elif [[ -z $word && $words == ' '* ]]; then
		words=
	fi
	COMPREPLY=($(compgen -W "$words" -- "$word"))
}
complete -o default -F _psyncd psyncd
`, strings.Join(names, " "))
}

func writeZsh(out *strings.Builder, commands []*kong.Node) {
	escape := strings.NewReplacer("[", `\[`, "]", `\]`, ":", `\:`).Replace
	out.WriteString("#compdef psyncd\n\nif ((CURRENT == 2)); then\n\tlocal -a subcommands=(\n")
	for _, command := range commands {
		fmt.Fprintf(out, "\t\t%s\n", singleQuoted(command.Name+":"+command.Help))
	}
	out.WriteString("\t)\n\t_describe command subcommands\n\treturn\nfi\nshift words\n((CURRENT--))\ncase $words[1] in\n")
	for _, command := range commands {
		fmt.Fprintf(out, "%s) _arguments '--help[Show help.]'", command.Name)
		for _, flag := range command.Flags {
			spec := "*--" + flag.Name + "=[" + escape(flag.Help) + "]:value:"
			if flag.IsBool() {
				spec = "--" + flag.Name + "[" + escape(flag.Help) + "]"
			} else if takesPath(flag) {
				spec += "_files"
			}
			fmt.Fprintf(out, " \\\n\t%s", singleQuoted(spec))
		}
		if words, folder := argument(command); folder {
			out.WriteString(" '::folder:_files -/'")
		} else if words != "" {
			fmt.Fprintf(out, " ':word:(%s)'", words)
		}
		out.WriteString(" ;;\n")
	}
	out.WriteString("esac\n")
}

func writeFish(out *strings.Builder, commands []*kong.Node) {
	out.WriteString("complete -c psyncd -f\n")
	for _, command := range commands {
		fmt.Fprintf(out, "complete -c psyncd -n __fish_use_subcommand -a %s -d %s\n", command.Name, singleQuoted(command.Help))
		within := fmt.Sprintf("complete -c psyncd -n '__fish_seen_subcommand_from %s'", command.Name)
		for _, flag := range command.Flags {
			value := " -x"
			if flag.IsBool() {
				value = ""
			} else if takesPath(flag) {
				value = " -rF"
			}
			fmt.Fprintf(out, "%s -l %s%s -d %s\n", within, flag.Name, value, singleQuoted(flag.Help))
		}
		if words, folder := argument(command); folder {
			fmt.Fprintf(out, "%s -F\n", within)
		} else if words != "" {
			fmt.Fprintf(out, "%s -a '%s'\n", within, words)
		}
	}
}
