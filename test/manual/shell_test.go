package manual

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// command is one line of an sh block.
type command struct{ section, text, comment string }

// commandsOf returns a page's commands in their order.
func commandsOf(t *testing.T, page string) (commands []command) {
	t.Helper()
	var section, fence string
	for line := range strings.Lines(strings.ReplaceAll(read(t, page), "\\\n", "")) {
		line = strings.TrimSpace(line)
		switch {
		case strings.HasPrefix(line, "```") && fence == "":
			fence = line
		case line == "```":
			fence = ""
		case fence == "" && heading.MatchString(line):
			section = strings.TrimLeft(line, "# ")
		case fence == "```sh" && line != "" && !strings.HasPrefix(line, "#"):
			text, comment, _ := strings.Cut(line, " # ")
			commands = append(commands, command{section, strings.TrimSpace(text), comment})
		}
	}
	return commands
}

// shell types the commands of one page, in a folder of its own. It changes nothing in them but
// the addresses, each of which becomes a loopback port of this test, and what fill is given.
type shell struct {
	t       *testing.T
	dir     string
	left    []command         // not typed yet
	addrs   map[string]string // by the page's HOST:PORT; the host is empty for psyncd's own
	exports []string
	// last is the latest process that was left running.
	last *rig.Process
}

// open fails the test at its end unless all of the page's commands were typed.
func open(t *testing.T, page string) *shell {
	t.Helper()
	t.Parallel()
	rig.NeedsPrograms(t)
	s := &shell{t: t, dir: t.TempDir(), left: commandsOf(t, page), addrs: map[string]string{}}
	bin := t.TempDir()
	for name, path := range map[string]string{"psyncd": rig.CommandBinary(t), "redis-server": rig.ServerBinary(t), "redis-cli": rig.Tool(t, "cli")} {
		path, err := filepath.Abs(path)
		if err = errors.Join(err, os.Symlink(path, filepath.Join(bin, name))); err != nil {
			t.Fatal(err)
		}
	}
	s.exports = []string{
		fmt.Sprintf("cd %q", s.dir), "unset REDISCLI_AUTH",
		fmt.Sprintf(`export PATH=%q:"$PATH" XDG_STATE_HOME="$PWD" PSYNCD_LISTEN=%s PSYNCD_HTTP=%s`, bin, s.addr(":6380"), s.addr(":9380")),
	}
	t.Cleanup(func() {
		if !t.Failed() && len(s.left) > 0 {
			t.Errorf("no test types these commands of %s: %q", page, s.left)
		}
	})
	return s
}

// addr reserves a port for an address that no server of the test stands for.
func (s *shell) addr(name string) string {
	if s.addrs[name] == "" {
		s.addrs[name] = rig.Addr(s.t)
	}
	return s.addrs[name]
}

// serve starts the psyncd that a page takes for granted: on the default ports, with the default folder.
func (s *shell) serve(upstream string, flags ...string) *rig.Psyncd {
	return rig.StartPsyncdWith(s.t, rig.PsyncdOptions{Upstream: upstream, Flags: flags, Addr: s.addr(":6380"), Dir: filepath.Join(s.dir, "psyncd-data")})
}

// fill replaces an example, such as an offset, for which the reader types their own.
func (s *shell) fill(example, own string) {
	for i := range s.left {
		s.left[i].text = strings.Replace(s.left[i].text, example, own, 1)
	}
}

func (s *shell) write(name, text string) {
	if err := os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

var (
	hostOnly = regexp.MustCompile(`(redis-cli -h \S+) ([^-]|--)`)
	address  = regexp.MustCompile(`(?:([\w.-]*):|(-h )([\w.-]+) -p |(REPLICAOF |MIGRATE )([\w.-]+) )?\b(2?6379|2?638\d|639\d|7000|938\d)\b`)
	repeat   = regexp.MustCompile(`^repeat until it (?:passes|shows (\S+))$`)
)

func (s *shell) readdress(text string) string {
	text = hostOnly.ReplaceAllString(text, "$1 -p 6379 $2")
	if strings.Contains(text, "redis-cli") && !strings.Contains(text, " -p ") {
		s.t.Fatalf("%q names no server, so it would reach one that is not the test's", text)
	}
	return address.ReplaceAllStringFunc(text, func(found string) string {
		m := address.FindStringSubmatch(found)
		host := m[1] + m[3] + m[5]
		if host == "127.0.0.1" || host == "psyncd.example" {
			host = ""
		}
		ip, port, _ := net.SplitHostPort(s.addr(host + ":" + m[6]))
		switch {
		case m[2] != "":
			return "-h " + ip + " -p " + port
		case m[4] != "":
			return m[4] + ip + " " + port
		case strings.Contains(found, ":"):
			return ip + ":" + port
		}
		return port
	})
}

// run types the commands under a heading, each of which must succeed, and returns their output.
func (s *shell) run(section string) string {
	s.t.Helper()
	var output strings.Builder
	for output.WriteString(s.next(section)); s.find(section) >= 0; {
		output.WriteString(s.next(section))
	}
	return output.String()
}

func (s *shell) find(section string) int {
	for i, c := range s.left {
		if c.section == section {
			return i
		}
	}
	return -1
}

// next types the first command under a heading that has not been typed.
func (s *shell) next(section string) string {
	s.t.Helper()
	i := s.find(section)
	if i < 0 {
		s.t.Fatalf("no command is left under %q", section)
	}
	c := s.left[i]
	s.left = append(s.left[:i], s.left[i+1:]...)
	text, detached := strings.CutSuffix(s.readdress(c.text), " &")
	script := strings.Join(s.exports, "\n") + "\n"
	serves := strings.HasPrefix(text, "psyncd serve")
	switch {
	case strings.HasPrefix(text, "export "):
		s.exports = append(s.exports, text)
		return ""
	case strings.HasPrefix(text, "make "):
		// These would run this very test, or install into the user's home.
		if target := strings.Fields(text)[1]; !strings.Contains(read(s.t, "Makefile")+read(s.t, "deploy/deploy.mk"), "\n"+target+":") {
			s.t.Errorf("make has no target %s", target)
		}
		return ""
	case detached || serves || strings.Contains(text, "--follow"):
		s.last = rig.Spawn(s.t, "bash", "-c", script+"exec "+text)
		if serves {
			s.last.WaitLog("listening")
		}
		return ""
	}
	var output string
	until := repeat.FindStringSubmatch(c.comment)
	rig.Eventually(s.t, c.text, func() error {
		result := rig.Exec(s.t, "bash", "-o", "pipefail", "-c", script+text)
		output = result.Output()
		if result.Code == 0 && !errorReply.MatchString(output) && (until == nil || strings.Contains(output, until[1])) {
			return nil
		}
		err := fmt.Errorf("%s: exit code %d:\n%s", text, result.Code, output)
		if until == nil {
			return rig.Final(err)
		}
		return err
	})
	return output
}

// errorReply is needed because redis-cli exits with 0 after one.
var errorReply = regexp.MustCompile(`(?m)^(ERR|NOAUTH|NOPERM|WRONGPASS|MASTERDOWN|LOADING|READONLY|IOERR|NOKEY|AUTH failed)`)

func mustShow(t *testing.T, output string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(output, part) {
			t.Errorf("the output lacks %q:\n%s", part, output)
		}
	}
}
