package faultdisk

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// TestMain doubles as a program that writes, fsyncs and reads a file.
func TestMain(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != "use-a-file" {
		m.Run()
		return
	}
	file, err := os.Create(os.Args[2])
	if err != nil {
		panic(err)
	}
	_, writeErr := file.WriteAt([]byte("x"), 0)
	syncErr := file.Sync()
	_, readErr := file.ReadAt(make([]byte, 1), 0)
	fmt.Print(writeErr == nil, syncErr == nil, readErr == nil)
}

// use starts that program, and returns a function that waits for what it prints.
func use(t *testing.T, d *Disk, dir string) (*exec.Cmd, func() string) {
	var out strings.Builder
	cmd := exec.CommandContext(t.Context(), os.Args[0], "use-a-file", filepath.Join(dir, "file"))
	cmd.Stdout, cmd.Env = &out, append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	t.Cleanup(d.Heal)
	if err := d.Start(cmd); err != nil {
		t.Fatal(err)
	}
	return cmd, func() string {
		_ = cmd.Wait() // The output tells how it went.
		return out.String()
	}
}

func TestOnlyTheChosenCallsInTheFolderFail(t *testing.T) {
	for calls, want := range map[Calls]string{Reads: "true true false", Syncs: "true false true", All: "false false false"} {
		d := New(t.TempDir())
		d.Fail(calls)
		if _, result := use(t, d, d.dir); result() != want {
			t.Errorf("failing %03b: got %q, want %q", calls, result(), want)
		}
		if _, result := use(t, d, t.TempDir()); result() != "true true true" {
			t.Errorf("failing %03b: got %q in another folder", calls, result())
		}
	}
}

func TestAHungCallEndsWithTheFaultOrTheProcess(t *testing.T) {
	for _, want := range []string{"true true true", ""} {
		d := New(t.TempDir())
		d.Hang(Writes)
		cmd, result := use(t, d, d.dir)
		for deadline := time.Now().Add(time.Minute); d.Hits() == 0; time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatal("no call met the fault")
			}
		}
		if data, err := os.ReadFile(filepath.Join(d.dir, "file")); err != nil || len(data) > 0 {
			t.Errorf("the file has %q (%v) while its write hangs", data, err)
		}
		if want == "" {
			_ = cmd.Process.Kill()
		} else {
			d.Heal()
		}
		if got := result(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestSlowCallsSucceedLate(t *testing.T) {
	const delay = 50 * time.Millisecond
	d, began := New(t.TempDir()), time.Now()
	d.Slow(All, delay)
	if _, result := use(t, d, d.dir); result() != "true true true" || time.Since(began) < 3*delay {
		t.Errorf("got %q after %v", result(), time.Since(began))
	}
}
