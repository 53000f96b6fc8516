package rig

import (
	"context"
	"net"
	"os"
	"strings"
	"testing"
)

// TestMain doubles as a program that starts a server and waits to be killed.
func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == "hold-a-server" {
		Run(context.Background(), os.Stdout, func(t T) {
			server := StartRedis(t)
			server.Freeze()
			t.Logf("serving %s", server.Addr)
			server.Wait()
		})
		return
	}
	m.Run()
}

func TestServersDieWithTheirParent(t *testing.T) {
	NeedsPrograms(t)
	t.Parallel()
	parent := Spawn(t, os.Args[0], "hold-a-server")
	addr := strings.TrimPrefix(parent.WaitLog("serving "), "serving ")
	parent.Kill()
	Eventually(t, "the server's port to be free", func() error {
		listener, err := net.Listen("tcp", addr)
		if err == nil {
			_ = listener.Close()
		}
		return err
	})
}

func TestRunCleansUpAfterAFailure(t *testing.T) {
	t.Parallel()
	var log strings.Builder
	var dir string
	ok := Run(t.Context(), &log, func(t T) {
		dir = t.TempDir()
		reportCrash(t, "child", "fine\nWARNING: DATA RACE\n")
		t.Fatalf("the end")
		t.Logf("past the end")
	})
	if _, err := os.Stat(dir); ok || err == nil || log.String() != "child crashed:\nWARNING: DATA RACE\n\nthe end\n" {
		t.Errorf("ok %v, folder %v, log %q", ok, err, &log)
	}
}
