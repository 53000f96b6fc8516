package uplink

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/storetest"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// master is a scripted upstream on the test's own clock.
type master struct {
	mu sync.Mutex
	// mode is "" for a sound one, or refuse, mute, keepalive (to PING) or saving (to PSYNC).
	mode   string
	offset int
	// dials has the time of each connection that opened with PING, or was refused.
	dials []time.Time
	acks  int
	link  net.Conn
	// saved is how many keys its save has written.
	saved func() int
}

func (m *master) with(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func (m *master) dial(context.Context, string, *tls.Config, time.Duration) (net.Conn, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.mode == "refuse" {
		m.dials = append(m.dials, time.Now())
		return nil, &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
	}
	ours, theirs := net.Pipe()
	go m.serve(theirs)
	return ours, nil
}

func (m *master) serve(conn net.Conn) {
	for r := bufio.NewReader(conn); ; {
		request, err := replstream.ReadRequest(r, replstream.Limits{Args: 16, Bytes: 4096})
		if err != nil {
			return
		}
		var reply string
		if len(request) > 0 {
			m.with(func() { reply = m.answer(conn, request) })
		}
		for err == nil && reply != "" {
			if _, err = io.WriteString(conn, reply); reply != "\n" {
				break
			}
			time.Sleep(time.Second)
		}
	}
}

func (m *master) answer(conn net.Conn, request []string) string {
	if request[0] == "PING" {
		m.dials = append(m.dials, time.Now())
	}
	switch {
	case m.mode == "mute":
		return ""
	case m.mode == "keepalive", m.mode == "saving" && request[0] == "PSYNC":
		return "\n"
	case request[0] == "INFO":
		info := fmt.Sprintf("role:master\r\nmaster_replid:%s\r\nmaster_repl_offset:%d\r\nrepl_backlog_first_byte_offset:1\r\n", storetest.ID, m.offset)
		if m.saved != nil {
			info += fmt.Sprintf("rdb_bgsave_in_progress:1\r\ncurrent_save_keys_processed:%d\r\n", m.saved())
		}
		return fmt.Sprintf("$%d\r\n%s\r\n", len(info), info)
	case request[0] == "PSYNC":
		m.link = conn
		return "+CONTINUE\r\n"
	case slices.Contains(request, "ACK"):
		m.acks++
		return ""
	}
	return "+OK\r\n"
}

func (m *master) gaps() (gaps []time.Duration) {
	m.with(func() {
		for i := 1; i < len(m.dials); i++ {
			gaps = append(gaps, m.dials[i].Sub(m.dials[i-1]))
		}
	})
	return gaps
}

type bystanders struct{}

func (bystanders) Acknowledged(int) replstream.Offset  { return 0 }
func (bystanders) ChainChanged()                       {}
func (bystanders) AllowFullSync(replstream.Info) error { return nil }
func (bystanders) FullSyncEnded(*remote.Conn, error)   {}
func (bystanders) LinkEnded(policy.Attempt, error)     {}
func (bystanders) NewMaster()                          {}

// troubled is a store whose disk can be said to hang.
type troubled struct {
	*backlog.Store
	hung atomic.Bool
}

func (s *troubled) State() backlog.State {
	state := s.Store.State()
	if s.hung.Load() {
		state.Trouble = errors.New("a write hangs")
	}
	return state
}

// follow runs test beside a Link to m.
func follow(t *testing.T, m *master, test func(*testing.T, *Link, *troubled)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		store, log := &troubled{Store: storetest.Synced(t)}, zerolog.Nop()
		link := New(Config{NodeID: "us"}, Needs{
			Store: store, Publisher: new(fanout.Hub), Replicas: bystanders{}, Gate: bystanders{}, Barriers: barrier.New(store, log),
			Target: NewTarget("origin:1", nil, store, log), Journal: journal.New(log), Changed: new(wait.Signal),
			Dialer: &remote.Dialer{Login: func() remote.Login { return remote.Login{} }, Timeout: time.Minute, Dial: m.dial},
		})
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { link.Run(ctx) })
		defer time.Sleep(2 * time.Second) // for the master's keepalives to notice
		defer running.Wait()
		defer stop()
		synctest.Wait()
		test(t, link, store)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestALostLinkIsRedialledAtOnce(t *testing.T) {
	m := new(master)
	follow(t, m, func(t *testing.T, link *Link, _ *troubled) {
		for range 5 {
			pass(1500 * time.Millisecond)
			m.with(func() { _ = m.link.Close() })
			if pass(0); !link.State().Up() {
				t.Fatalf("the link is %+v", link.State())
			}
		}
	})
}

func TestALinkThatIsDroppedAtOnceBacksOff(t *testing.T) {
	m := new(master)
	follow(t, m, func(t *testing.T, _ *Link, _ *troubled) {
		for range 200 {
			m.with(func() { _ = m.link.Close() })
			pass(10 * time.Millisecond)
		}
		if gaps := m.gaps(); len(gaps) > 12 {
			t.Errorf("it dialled after %v", gaps)
		}
	})
}

func TestAnUnreachableOriginIsTriedTwiceASecond(t *testing.T) {
	m := &master{mode: "refuse"}
	follow(t, m, func(t *testing.T, _ *Link, _ *troubled) {
		pass(time.Minute)
		if gaps := m.gaps(); slices.Max(gaps) != longestUnreachable || len(gaps) > 130 {
			t.Errorf("it dialled after %v", gaps)
		}
	})
}

func TestAHandshakeWithoutAnAnswerEnds(t *testing.T) {
	for _, mode := range []string{"mute", "keepalive"} {
		m := &master{mode: mode}
		t.Run(mode, func(t *testing.T) {
			follow(t, m, func(t *testing.T, link *Link, _ *troubled) {
				m.with(func() { m.mode = "" })
				if pass(remote.DialTimeout + time.Second); !link.State().Up() {
					t.Errorf("the link is %+v", link.State())
				}
			})
		})
	}
}

func TestASaveIsAwaitedOnlyWhileItMakesProgress(t *testing.T) {
	for name, honest := range map[string]bool{"honest": true, "stuck": false} {
		m := &master{mode: "saving"}
		m.saved = func() int {
			if honest {
				return int(time.Now().Unix())
			}
			return 0
		}
		t.Run(name, func(t *testing.T) {
			follow(t, m, func(t *testing.T, link *Link, _ *troubled) {
				pass(6 * time.Minute)
				if err := link.State().Err; errors.Is(err, remote.ErrStalled) == honest {
					t.Errorf("the last attempt ended with %v", err)
				}
			})
		})
	}
}

func TestAHungDiskStopsTheAcks(t *testing.T) {
	m := new(master)
	follow(t, m, func(t *testing.T, _ *Link, store *troubled) {
		for _, hung := range []bool{false, true, false} {
			store.hung.Store(hung)
			m.with(func() { m.acks = 0 })
			pass(5 * time.Second)
			m.with(func() {
				if (m.acks == 0) != hung {
					t.Errorf("hung %t: %d ACKs in 5 s", hung, m.acks)
				}
			})
		}
	})
}

func TestStalenessFollowsTheOriginAndNotTheLink(t *testing.T) {
	m := new(master)
	follow(t, m, func(t *testing.T, link *Link, store *troubled) {
		want := func(what string, least, most time.Duration, live bool) {
			t.Helper()
			if got := link.Staleness(store.State().End); got < least || got > most || link.State().Live != live {
				t.Errorf("%s: %s stale, live %t", what, got, link.State().Live)
			}
		}
		pass(30 * time.Second)
		want("idle", 0, probeEvery, true)

		m.with(func() { m.offset = len(storetest.Unit) })
		pass(10 * time.Second)
		want("a write that does not arrive", 10*time.Second, 10*time.Second+probeEvery, false)

		m.with(func() { _, _ = m.link.Write(storetest.Unit) })
		pass(0)
		want("once it has", 0, probeEvery, true)
		if got := link.Staleness(0); got < 10*time.Second {
			t.Errorf("the offset before it is %s stale", got)
		}

		m.with(func() { m.mode = "mute" })
		pass(8 * time.Second)
		want("a hung origin", 8*time.Second, 8*time.Second+probeEvery, false)
	})
}

func TestAPauseEndsTheLinkUntilResume(t *testing.T) {
	m := new(master)
	follow(t, m, func(t *testing.T, link *Link, _ *troubled) {
		storetest.Must(t, link.Pause(t.Context()))
		pass(time.Minute)
		if state := link.State(); state.Name != status.LinkPaused || !state.Deliberate || len(m.gaps()) > 0 {
			t.Errorf("the link is %+v, and dialled after %v", state, m.gaps())
		}
		storetest.Must(t, link.Resume())
		if pass(0); !link.State().Up() {
			t.Errorf("the link is %+v", link.State())
		}
	})
}

func TestSamplesAreUpperBoundsAndFollowTheHistory(t *testing.T) {
	start, old, next := time.Now(), storetest.ID, replstream.ID(strings.Repeat("b", 40))
	at := func(n int) time.Time { return start.Add(time.Duration(n) * probeEvery) }
	const count = 20 * mostSamples
	var s samples
	h := backlog.History{ID: old}
	for n := range count {
		s.add(h, sample{replstream.Position{ID: old, Offset: replstream.Offset(10 * n)}, at(n)})
	}
	for n := 0; n < count; n += 97 {
		got, _ := latest(s.onHistory, replstream.Offset(10*n+5))
		if age := at(count).Sub(at(n)); got.at.After(at(n)) || at(n).Sub(got.at) > age/8+probeEvery || len(s.onHistory) > mostSamples {
			t.Fatalf("sample %d, %s old, is given as %s older; %d are kept", n, age, at(n).Sub(got.at), len(s.onHistory))
		}
	}

	// A new master is heard of before the rewind, and the old one lives on.
	s.add(h, sample{replstream.Position{ID: next, Offset: 200}, at(count)})
	h = backlog.History{ID: next, Earlier: []replstream.Position{{ID: old, Offset: 100}}}
	s.add(h, sample{replstream.Position{ID: old, Offset: 100}, at(count + 1)})
	before, _ := latest(s.onHistory, 199)
	after, _ := latest(s.onHistory, 1<<40)
	if before.at.After(at(10)) || !after.at.Equal(at(count)) {
		t.Errorf("before the new master's offset: %+v; after: %+v", before, after)
	}
}

func TestALateStretchStaysStaleOverARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := storetest.Synced(t)
		first := newStaleness(store)
		ctx, stop := context.WithCancel(t.Context())
		go first.noteSpans(ctx)
		pass(time.Minute)
		end := storetest.Append(t, store) // with no sample to show that it is all there is
		pass(2 * time.Second)
		stop()
		if got := newStaleness(store).of(end); got < time.Minute {
			t.Errorf("it is given as %s stale", got)
		}
	})
}

func TestAMasterThatIsLoadingVouchesForNothingBeforeItsDump(t *testing.T) {
	old, next := storetest.ID, replstream.ID(strings.Repeat("b", 40))
	before, loading := time.Now(), time.Now().Add(time.Minute)
	var s samples
	s.add(backlog.History{ID: old}, sample{replstream.Position{ID: old, Offset: 100}, before})
	s.add(backlog.History{ID: old}, sample{replstream.Position{ID: next}, loading})
	s.follow(backlog.History{ID: next, Earlier: []replstream.Position{{ID: old, Offset: 500}}})
	for offset, want := range map[replstream.Offset]time.Time{499: before, 500: loading} {
		if got, _ := latest(s.onHistory, offset); !got.at.Equal(want) {
			t.Errorf("offset %d was current %s after the first sample, want %s", offset, got.at.Sub(before), want.Sub(before))
		}
	}
}
