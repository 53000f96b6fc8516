package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// pinnedVariable carries a placement into the pinned copy of the benchmark.
const pinnedVariable = "BENCH_PINNED"

// A placement says where the tier and the load run.
type placement struct {
	pinned     bool
	tier, load int
	cores      int
}

// pin starts the benchmark again on one core, so that the Go runtime sees one
// CPU from its start, and returns in that copy. Where it cannot, it says so.
func pin() (placement, error) {
	if value := os.Getenv(pinnedVariable); value != "" {
		p := placement{pinned: true}
		if _, err := fmt.Sscan(value, &p.tier, &p.load, &p.cores); err != nil {
			return p, fmt.Errorf("$%s is the benchmark's own and should be unset: %w", pinnedVariable, err)
		}
		return p, nil
	}
	taskset, err := exec.LookPath("taskset")
	cpus := allowedCPUs()
	if err != nil || len(cpus) < 2 {
		progress("Pinning needs taskset and two cores. Going on unpinned: the figures will not compare with pinned ones.")
		return placement{cores: runtime.NumCPU()}, nil
	}
	self, err := os.Executable()
	if err != nil {
		return placement{}, err
	}
	load, tier := cpus[0], separateCore(cpus)
	env := append(os.Environ(), fmt.Sprintf("%s=%d %d %d", pinnedVariable, tier, load, len(cpus)))
	err = syscall.Exec(taskset, append([]string{taskset, "-c", strconv.Itoa(load), self}, os.Args[1:]...), env)
	return placement{}, fmt.Errorf("run %s: %w", taskset, err)
}

// separateCore picks a CPU that is not a hyperthread of the first, if there is one.
func separateCore(cpus []int) int {
	siblings := func(cpu int) string {
		list, _ := os.ReadFile(fmt.Sprintf("/sys/devices/system/cpu/cpu%d/topology/thread_siblings_list", cpu))
		return string(list)
	}
	for _, cpu := range cpus[1:] {
		if siblings(cpu) != siblings(cpus[0]) {
			return cpu
		}
	}
	return cpus[1]
}

// describe names the hardware and the versions, for the foot of the table.
func describe(ctx context.Context, o *options, p placement, withPsyncd bool) (string, error) {
	cpu, memory := hardware()
	var system unix.Utsname
	if err := unix.Uname(&system); err != nil {
		return "", err
	}
	release, _, _ := strings.Cut(unix.ByteSliceToString(system.Release[:]), "-")
	where := "unpinned"
	if p.pinned {
		where = "tier and load pinned to a core each"
	}
	network := "loopback"
	if name, err := os.ReadFile("/proc/sys/net/ipv4/tcp_congestion_control"); err == nil {
		network += " (" + strings.TrimSpace(string(name)) + ")"
	}
	if !roomyBuffers() {
		network += " with small receive buffers"
		progress("The kernel grants no 4 MiB receive buffer (on Linux, net.core.rmem_max), so the load may hold the tier back.")
	}
	text := fmt.Sprintf("%s, %d cores, %.0f GiB, %s %s, %s, %s; %s", cmp.Or(cpu, runtime.GOARCH), p.cores,
		float64(memory)/(1<<30), unix.ByteSliceToString(system.Sysname[:]), release, network, where, runtime.Version())

	redis, err := exec.CommandContext(ctx, o.redis, "--version").Output()
	if err != nil {
		return "", fmt.Errorf("run %s (install Redis, or set REDIS_SERVER): %w", o.redis, err)
	}
	server, _, _ := strings.Cut(strings.TrimSpace(string(redis)), " sha=")
	text += "; " + strings.Replace(server, "server v=", "", 1)
	if !withPsyncd {
		return text, nil
	}
	psyncd, err := exec.CommandContext(ctx, o.psyncd, "version").Output()
	if err != nil {
		return "", fmt.Errorf("run %s (make bench builds it): %w", o.psyncd, err)
	}
	version, _, _ := strings.Cut(strings.TrimSpace(string(psyncd)), " (")
	return text + "; " + version, nil
}
