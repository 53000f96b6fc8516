package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
)

const mainPackage = "github.com/psyncd/psyncd/cmd/psyncd"

// startDir is inside the module even after a test has changed folder.
var startDir, _ = os.Getwd()

// PsyncdBinary is $PSYNCD_BINARY, or else a psyncd built once for this process,
// with the race detector if this process has it.
func PsyncdBinary(t T) string {
	t.Helper()
	if path := os.Getenv("PSYNCD_BINARY"); path != "" {
		return path
	}
	path, err := build()
	must(t, "building psyncd", err)
	return path
}

// CommandBinary is for commands that end at once: $PSYNCD_COMMAND_BINARY, or else
// PsyncdBinary. The race detector makes each start cost five times as much.
func CommandBinary(t T) string {
	t.Helper()
	if path := os.Getenv("PSYNCD_COMMAND_BINARY"); path != "" {
		return path
	}
	return PsyncdBinary(t)
}

// RunPsyncd runs a subcommand of psyncd to its end.
func RunPsyncd(t T, args ...string) Result {
	t.Helper()
	return Exec(t, CommandBinary(t), args...)
}

var build = sync.OnceValues(func() (string, error) {
	r, err := theReaper()
	if err != nil {
		return "", err
	}
	path := filepath.Join(r.scratch, "psyncd")
	// Debugging information would double the time to link.
	args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if _, err := goTool(append(args, mainPackage)...); err != nil {
		return "", err
	}
	return path, touchSources()
})

// touchSources reads psyncd's source folders. "go test" caches a result until
// something that the test read changes, and it cannot see what a child compiles.
func touchSources() error {
	dirs, err := goTool("list", "-buildvcs=false", "-deps", "-f", "{{if and .Module .Module.Main}}{{.Dir}}{{end}}", mainPackage)
	if err != nil {
		return err
	}
	for dir := range strings.Lines(dirs) {
		if _, err := os.ReadDir(strings.TrimSpace(dir)); err != nil {
			return err
		}
	}
	return nil
}

func goTool(args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = startDir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w\n%s", args[0], err, &stderr)
	}
	return string(out), nil
}
