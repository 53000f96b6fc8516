package backlog

import (
	"strings"
	"sync"
	"testing"

	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
)

func TestSetNoteDoesNotWaitForAHungDisk(t *testing.T) {
	t.Parallel()
	tr, _ := liveTrial(t, Options{haste: 4, WriteBehind: true})
	thaw := tr.hang()
	defer thaw()
	for _, value := range []string{"first", "second"} {
		err := tr.s.SetNote("key", value)
		tr.expect(err != nil && strings.Contains(err.Error(), "has hung") && tr.s.Note("key") == value, "SetNote gave %v", err)
	}
	thaw()
	tr.await("the note is written", func() bool {
		m, _, err := manifest.Read(tr.disk)
		return err == nil && m.Notes["key"] == "second"
	})
	tr.must(tr.s.Close())
}

func TestAHangInAJobsFirstCallIsTold(t *testing.T) {
	t.Parallel()
	for words, job := range map[string]step{"a snapshot": fullSync(0, 300), "abandoned writes": rewind(1)} {
		t.Run(words, func(t *testing.T) {
			t.Parallel()
			// Without the store's goroutines, no other call can hang in the job's place.
			tr := newTrial(t, Options{haste: 6}).run(fullSync(0, 300), feed(3, 10), doCheckpoint)
			thaw := tr.hangOn(faultfs.Create)
			defer thaw()
			done := make(chan error, 1)
			go func() { done <- job(tr) }()
			tr.await("the hang is told", func() bool {
				trouble := tr.s.State().Trouble
				return trouble != nil && strings.Contains(trouble.Error(), words)
			})
			thaw()
			tr.must(<-done, tr.s.State().Trouble)
		})
	}
}

// hangOn has every call of one kind wait until thaw.
func (tr *trial) hangOn(op faultfs.Op) (thaw func()) {
	thawed := make(chan struct{})
	tr.disk.SetHook(func(call faultfs.Call) error {
		if call.Op == op {
			<-thawed
		}
		return nil
	})
	return sync.OnceFunc(func() { close(thawed) })
}
