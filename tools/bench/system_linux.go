package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// allowedCPUs lists the cores that this process may run on.
func allowedCPUs() []int {
	var set unix.CPUSet
	if unix.SchedGetaffinity(0, &set) != nil {
		return nil
	}
	var cpus []int
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// cpuTime covers all of a process's threads and the children that it has reaped.
func cpuTime(pid int) (time.Duration, error) {
	var own unix.Timespec
	clock := int32(^pid<<3 | 2) // as clock_getcpuclockid(3) builds it
	if err := unix.ClockGettime(clock, &own); err != nil {
		return 0, fmt.Errorf("read the CPU clock of process %d: %w", pid, err)
	}
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	afterName := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	var user, system int64 // in ticks of 10 ms
	_, err = fmt.Sscan(afterName[13]+" "+afterName[14], &user, &system)
	return time.Duration(own.Nano()) + time.Duration(user+system)*10*time.Millisecond, err
}

// peakMemory is the most that a process has had resident, in bytes.
func peakMemory(pid int) (int64, error) {
	var kib int64
	if _, err := fmt.Sscan(procField(fmt.Sprintf("/proc/%d/status", pid), "VmHWM"), &kib); err != nil {
		return 0, fmt.Errorf("read the peak memory of process %d: %w", pid, err)
	}
	return kib << 10, nil
}

func threads(pid int) (n int, err error) {
	_, err = fmt.Sscan(procField(fmt.Sprintf("/proc/%d/status", pid), "Threads"), &n)
	return n, err
}

func hardware() (cpu string, memory int64) {
	var kib int64
	_, _ = fmt.Sscan(procField("/proc/meminfo", "MemTotal"), &kib)
	return procField("/proc/cpuinfo", "model name"), kib << 10
}

// procField returns the value of a "name: value" line, or nothing.
func procField(path, name string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
