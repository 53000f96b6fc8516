package faultfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"syscall"
	"testing"

	"github.com/psyncd/psyncd/internal/vfs"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func create(t *testing.T, d vfs.FS, name, text string) vfs.File {
	t.Helper()
	f, err := d.Create(name)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	must(t, write(f, 0, text))
	return f
}

func write(f vfs.File, at int64, text string) error {
	_, err := f.WriteAt([]byte(text), at)
	return err
}

func show(d *FS) string { return fmt.Sprintf("%s", d.Files()) }

func TestBehavesLikeARealFolder(t *testing.T) {
	for name, d := range map[string]vfs.FS{"real": vfs.Dir(t.TempDir()), "fake": New()} {
		t.Run(name, func(t *testing.T) {
			create(t, d, "a", "to be replaced")
			f := create(t, d, "a", "ab")
			must(t, write(f, 3, "d"), f.Sync(), d.Rename("a", "b"), d.SyncDir())
			if sizes, err := d.List(); fmt.Sprint(sizes) != "map[b:4]" {
				t.Errorf("listed %v, %v", sizes, err)
			}
			r, err := vfs.Uncached(d).Open("b")
			must(t, err, d.Remove("b"))
			buf := make([]byte, 8)
			if n, err := r.ReadAt(buf, 0); string(buf[:n]) != "ab\x00d" || !errors.Is(err, io.EOF) {
				t.Errorf("read %q, %v from a deleted file", buf[:n], err)
			}
			if write(r, 0, "x") == nil {
				t.Error("wrote to a file that is open for reading")
			}
			_, openErr := d.Open("b")
			for _, err := range []error{openErr, d.Remove("b"), d.Rename("b", "c")} {
				if !errors.Is(err, fs.ErrNotExist) {
					t.Errorf("a missing file gave %v", err)
				}
			}
			held, err := d.Lock("lock")
			must(t, err, r.Close())
			if _, err := d.Lock("lock"); !errors.Is(err, vfs.ErrLocked) {
				t.Errorf("a second lock gave %v", err)
			}
			must(t, held.Close())
		})
	}
}

func TestCrashLosesOnlyWhatWasNotSynced(t *testing.T) {
	d := New()
	d.Put("old", []byte("o"))
	f := create(t, d, "a", "safe")
	must(t, f.Sync(), d.SyncDir(), write(f, 4, "more"), create(t, d, "new", "n").Sync(), d.Remove("old"))
	for loss, want := range map[Loss]string{
		Kill: "map[a:safemore new:n]", LoseAll: "map[a:safe old:o]", LoseData: "map[a:safe new:n]",
		LoseNames: "map[a:safemore old:o]", KeepRemovals: "map[a:safe]",
	} {
		if got := show(d.Crash(loss, 0)); got != want {
			t.Errorf("%s left %s, want %s", loss, got, want)
		}
	}
	renamed := d.Crash(Kill, 0)
	must(t, renamed.Rename("a", "b"))
	if got := show(renamed.Crash(KeepRenames, 0)); got != "map[b:safe old:o]" {
		t.Errorf("%s left %s", KeepRenames, got)
	}
	if got := show(d.Crash(Kill, 0).Crash(LoseAll, 0)); got != "map[a:safe old:o]" {
		t.Errorf("a kill made something durable: %s", got)
	}
	for loss, want := range map[Loss]int{Tear: 3, Scramble: 4} {
		folders, contents := map[string]bool{}, map[string]bool{}
		for seed := range uint64(100) {
			files := d.Crash(loss, seed).Files()
			if contents[string(files["a"])] = true; !strings.HasPrefix(string(files["a"]), "safe") {
				t.Fatalf("%s left %q", loss, files["a"])
			}
			delete(files, "a")
			folders[fmt.Sprint(files)] = true
		}
		if len(folders) != want || len(contents) < 8 {
			t.Errorf("%s gave %d folders, want %d, and %d contents", loss, len(folders), want, len(contents))
		}
	}
}

func TestFailedSyncDropsPages(t *testing.T) {
	d := New()
	f := create(t, d, "a", "lost")
	d.SetHook(func(Call) error { return syscall.EIO })
	if err := f.Sync(); !errors.Is(err, syscall.EIO) {
		t.Fatalf("Sync gave %v", err)
	}
	d.SetHook(nil)
	must(t, write(f, 4, "kept"), f.Sync(), d.SyncDir())
	const holed = "map[a:\x00\x00\x00\x00kept]"
	if cached, disk := show(d), show(d.Crash(LoseAll, 0)); cached != "map[a:lostkept]" || disk != holed {
		t.Errorf("cached %q, on disk %q", cached, disk)
	}
	if d.DropCaches(); show(d) != holed {
		t.Errorf("without the cache: %q", show(d))
	}
}

func TestShortWrites(t *testing.T) {
	d := New()
	f := create(t, d, "a", "12")
	d.SetHook(func(Call) error { return ErrShort })
	if err := write(f, 2, "3456"); !vfs.Full(err) || show(d) != "map[a:1234]" {
		t.Errorf("a short write gave %v and %s", err, show(d))
	}
	d.SetHook(nil)
	d.SetCapacity(5)
	if err := write(f, 4, "567"); !vfs.Full(err) || show(d) != "map[a:12345]" {
		t.Errorf("a full volume gave %v and %s", err, show(d))
	}
}
