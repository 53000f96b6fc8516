//go:build !linux

package main

import (
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

func allowedCPUs() []int { return nil }

func cpuTime(pid int) (time.Duration, error) {
	var minutes, seconds float64
	err := scanPS(pid, "time=", " %f:%f", &minutes, &seconds)
	return time.Duration((minutes*60 + seconds) * float64(time.Second)), err
}

// peakMemory is only what is resident now: ps knows no peak.
func peakMemory(pid int) (int64, error) {
	var kib int64
	err := scanPS(pid, "rss=", " %d", &kib)
	return kib << 10, err
}

func scanPS(pid int, column, format string, into ...any) error {
	out, err := exec.Command("ps", "-o", column, "-p", strconv.Itoa(pid)).Output()
	if err == nil {
		_, err = fmt.Sscanf(string(out), format, into...)
	}
	if err != nil {
		return fmt.Errorf("ps -o %s: %w", column, err)
	}
	return nil
}

func hardware() (cpu string, memory int64) {
	cpu, _ = unix.Sysctl("machdep.cpu.brand_string")
	size, _ := unix.SysctlUint64("hw.memsize")
	return cpu, int64(size)
}

func threads(int) (int, error) { return 0, errors.ErrUnsupported }
