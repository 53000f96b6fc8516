//go:build !linux

package faultdisk

import "os/exec"

// Supported says whether faults reach the process on this system.
const Supported = false

// Start is cmd.Start.
func (d *Disk) Start(cmd *exec.Cmd) error { return cmd.Start() }
