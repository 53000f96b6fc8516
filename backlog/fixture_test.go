package backlog

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"testing"

	"github.com/psyncd/psyncd/replstream"
)

// testdata/format1 was left by a killed store, fed by Redis 7.0.15 before and
// after a failover. Every release must open it, so it is never made again.
const fixtureDir = "testdata/format1"

func TestFormat1Opens(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(fixtureDir)); err != nil {
		t.Fatal(err)
	}
	for _, run := range []string{"as it was left", "after a clean stop"} {
		tr := realTrial(t, dir, Options{}).run(doScrub)
		st := tr.settled
		r, err := tr.s.Full(true)
		tr.must(err)
		all, err := io.ReadAll(r)
		tr.must(err)
		r.Close()
		rdb, stream := all[:st.Snapshot.Size], all[st.Snapshot.Size:]
		whole, err := replstream.NewScanner(st.Snapshot.DB).Scan(stream)
		tr.expect(err == nil && whole == len(stream) && bytes.HasPrefix(rdb, []byte(st.Snapshot.Version)), "%d bytes are whole: %v", whole, err)

		got := fmt.Sprintf("%v db %d, %d damaged, note %q\nrdb %x\nstream %x",
			st.History, st.DB, st.DamagedFiles, tr.s.Note("key"), sha256.Sum256(rdb), sha256.Sum256(stream))
		const want = `{34bee57205f261c9784d0f36878bbc5742eff387 0 12075 [{08113a611e0c3205f69fea6ec10c7fac30e8c22b 4600}]} db 2, 0 damaged, note "value"
rdb 6a7f919fad7506e626b21ef6ba7e3d81da0e9c4b359954fc5548155c07f88112
stream 07e0f41814f8fecd66b72d09624106f4599b92407d56b76e6088a985b66e51e5`
		tr.expect(got == want, "%s:\n%s\nwant\n%s", run, got, want)
		tr.close()
	}
}
