// Package storetest makes small real stores for the tests of the proxy's parts.
package storetest

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// ID is the replication id of a Synced store.
var ID = replstream.ID(strings.Repeat("a", 40))

// Unit is one write of the stream.
var Unit = replstream.AppendRequest(nil, "SET", "key", "value")

// Empty returns a store without a history, which is closed when t ends.
func Empty(t testing.TB) *backlog.Store {
	t.Helper()
	store, err := backlog.Open(t.TempDir(), backlog.Options{})
	Must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// Synced returns a store with an empty snapshot at offset 0.
func Synced(t testing.TB) *backlog.Store {
	t.Helper()
	store := Empty(t)
	Must(t, Snapshot(store, replstream.Position{ID: ID}, (*backlog.Incoming).Replace))
	return store
}

// Snapshot writes an empty snapshot, and keeps it by Replace or Add.
func Snapshot(store *backlog.Store, at replstream.Position, keep func(*backlog.Incoming, backlog.Snapshot) error) error {
	in, err := store.Receive(at, 0)
	if err != nil {
		return err
	}
	defer in.Close()
	if _, err := in.Write(rdbstream.Empty()); err != nil {
		return err
	}
	return keep(in, backlog.Snapshot{Version: "REDIS0010", Taken: time.Now()})
}

// Append adds a Unit, and returns the new end.
func Append(t testing.TB, store *backlog.Store) replstream.Offset {
	t.Helper()
	Must(t, store.Append(Unit, 0), store.Flush())
	return store.State().End
}

// Must ends the test on an error.
func Must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}
