package downlink

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
)

const (
	// failedLoadsToPause lets a broken link or a restart pass without a pause.
	failedLoadsToPause = 3
	forgetLoadsAfter   = time.Hour
	// noticeWithin is how long a replica that has been failing waits for its last connection to end.
	noticeWithin = 2 * time.Second
	// maxLoadRecords bounds what peers can make us remember.
	maxLoadRecords = 1024
)

// loads slows down the replicas that keep taking a snapshot and never acknowledge it.
type loads struct {
	mu     sync.Mutex
	byPeer map[string]*loadRecord
}

type loadRecord struct {
	failures int
	backoff  policy.Backoff
	warned   bool
	// loading says that a connection has been sent a snapshot, and has not ended.
	loading bool
	touched time.Time
}

// peer outlasts a connection, but not an upgrade.
func (r *replica) peer() string {
	return r.ip + " " + strconv.Itoa(r.Offer.Port) + " " + r.Offer.Version
}

// record needs mu.
func (l *loads) record(r *replica, now time.Time) *loadRecord {
	if l.byPeer == nil {
		l.byPeer = map[string]*loadRecord{}
	}
	record := l.byPeer[r.peer()]
	if record == nil && len(l.byPeer) >= maxLoadRecords {
		l.evict(now)
	}
	if record == nil || now.Sub(record.touched) > forgetLoadsAfter {
		record = &loadRecord{backoff: policy.Backoff{First: time.Second, Longest: time.Minute}}
		l.byPeer[r.peer()] = record
	}
	record.touched = now
	return record
}

// evict needs mu. It spares those that are paused, if it can.
func (l *loads) evict(now time.Time) {
	var victim string
	for victim = range l.byPeer {
		if l.byPeer[victim].backoff.Left(now) == 0 {
			break
		}
	}
	delete(l.byPeer, victim)
}

// pause is how long the replica's next full sync must still wait.
func (l *loads) pause(r *replica, now time.Time) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	record := l.byPeer[r.peer()]
	switch {
	case record == nil:
		return 0
	case record.loading && record.failures+1 >= failedLoadsToPause:
		// A replica can be back before the end of its last connection has been noticed.
		return max(record.backoff.Left(now), noticeWithin-now.Sub(r.since))
	}
	return record.backoff.Left(now)
}

// began takes a connection that is being sent a snapshot.
func (l *loads) began(r *replica) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if record := l.byPeer[r.peer()]; record != nil {
		record.loading = true
	}
}

// firstWarning is true once for a replica, until it has loaded a snapshot.
func (l *loads) firstWarning(r *replica, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	record := l.record(r, now)
	first := !record.warned
	record.warned = true
	return first
}

// ended takes a connection that is over, and why.
func (l *loads) ended(r *replica, err error) {
	r.mu.Lock()
	acked, sent, reader := !r.lastAck.IsZero(), r.transfer != nil, r.reader
	r.mu.Unlock()
	l.mu.Lock()
	if record := l.byPeer[r.peer()]; acked {
		delete(l.byPeer, r.peer())
	} else if record != nil && sent {
		record.loading = false
	}
	// Only tools announce no port, and they need not acknowledge.
	if acked || !sent || !r.PSYNC || r.backup || r.Offer.Port == 0 || dropReason(err) != "" || errors.Is(err, context.Canceled) {
		l.mu.Unlock()
		return
	}
	now := time.Now()
	record := l.record(r, now)
	if record.failures++; record.failures >= failedLoadsToPause {
		record.backoff.Fail(now)
	}
	failures, pause := record.failures, record.backoff.Left(now)
	l.mu.Unlock()
	if failures > 1 {
		r.d.Snapshots.LoadFailed(reader.Snapshot.Version)
	}
	if pause > 0 {
		r.decide(status.KindDropped, "load_failed", fmt.Sprintf("it has failed to load a snapshot (%s) %d times in a row, and gets the next in %s; "+
			"its own log says why, such as an RDB version that is too new, a missing module or a full disk", reader.Snapshot.Version, failures, pause))
	}
}
