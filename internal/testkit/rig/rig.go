// Package rig runs real Redis servers and psyncd processes on loopback, breaks
// the links between them, and judges the result. Tests and the demo share it.
//
//	origin := rig.StartRedis(t, "repl-backlog-size 16384")
//	relay := rig.StartPsyncd(t, origin.Addr)
//	replica := rig.StartReplica(t, relay.Addr)
//	origin.Do("SET", "k", "v")
//	rig.Converged(t, origin, relay, replica)
//
// Everything ends with its T, and at the latest with the process that started it.
// A method that returns no error fails the T instead, so it belongs on the T's goroutine.
//
// REDIS_SERVER picks the server, REDIS_REPLICA_SERVER another one for replicas,
// and PSYNCD_BINARY a psyncd that is already built; see also CommandBinary.
package rig

import (
	"errors"
	"fmt"
	"time"
)

// T is the part of testing.TB that the rig needs. Run provides one outside tests.
type T interface {
	Helper()
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Patience bounds every wait. It is long because only a failing test uses it up.
const Patience = 90 * time.Second

// Eventually waits until check returns nil, and otherwise fails with its last error.
func Eventually(t T, what string, check func() error) {
	t.Helper()
	if err := Poll(Patience, check); err != nil {
		t.Fatalf("waiting for %s: %v", what, err)
	}
}

// Until waits for a condition that has nothing to say about why it is false.
func Until(t T, what string, cond func() bool) {
	t.Helper()
	Eventually(t, what, func() error {
		if !cond() {
			return errors.New("it did not happen")
		}
		return nil
	})
}

// Holds checks that nothing goes wrong for a while. It is for what must not
// happen, such as a retry loop, when no event marks the end of the danger.
func Holds(t T, span time.Duration, what string, check func() error) {
	t.Helper()
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		must(t, what, check())
	}
}

// Poll calls check until it returns nil or a Final error, or until the time is up.
func Poll(limit time.Duration, check func() error) error {
	deadline := time.Now().Add(limit)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil || errors.As(err, new(finalError)) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", limit, err)
		}
		time.Sleep(pause)
	}
}

// Final marks an error that more waiting cannot cure.
func Final(err error) error { return finalError{err} }

type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

func must(t T, doing string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", doing, err)
	}
}
