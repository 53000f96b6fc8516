package backlog

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/psyncd/psyncd/replstream"
)

func TestJoinedHistoryNamesNoDatabaseUntilASnapshotTells(t *testing.T) {
	dir := t.TempDir()
	tr := realTrial(t, dir, Options{}).run(begun...)
	s, id, write := tr.s, replstream.NewID(), replstream.AppendRequest(nil, "INCR", "n")
	after := func(writes int) replstream.Position {
		return replstream.Position{ID: id, Offset: Offset(9000 + writes*len(write))}
	}
	reopen := func() {
		tr.must(s.Close())
		var err error
		s, err = Open(dir, Options{manual: true})
		tr.must(err)
	}
	rewind := func(writes int) []byte {
		id = replstream.NewID()
		file, err := s.Rewind(after(writes))
		tr.must(err)
		saved, err := os.ReadFile(file)
		tr.must(err)
		return saved
	}
	parent := replstream.Position{ID: replstream.NewID(), Offset: after(1).Offset}
	tr.must(s.Join(after(0), []replstream.Position{{ID: replstream.NewID(), Offset: 5}, parent}))
	reopen()
	for range 4 {
		tr.must(s.Append(write, UnknownDB), s.Flush())
	}
	reopen()
	st := s.State()
	tr.expect(st.DB == UnknownDB && st.Snapshot == nil && st.Previous == 1 && st.Start == 9000 && st.End == after(4).Offset &&
		len(st.Earlier) == 1 && st.Holds(parent), "after the join: %+v", st)

	in, err := s.Receive(after(2), 0)
	tr.must(err)
	_, err = in.Write([]byte("snapshot"))
	tr.must(errors.Join(err, in.Add(Snapshot{DB: 7})))
	in.Close()
	tr.expect(s.State().DB == 7, "the snapshot says 7, and the store %d", s.State().DB)

	saved := rewind(3)
	tr.expect(bytes.HasPrefix(saved, replstream.AppendRequest(nil, "SELECT", "7")), "after the snapshot: %q", saved)
	saved = rewind(1)
	tr.expect(bytes.HasPrefix(saved, replstream.AppendRequest(replstream.AppendRequest(nil, "SELECT", "unknown"), "QUIT")) &&
		s.State().DB == UnknownDB, "before the snapshot: %q", saved)
	tr.must(s.Close())
}
