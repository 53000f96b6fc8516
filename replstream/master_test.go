package replstream

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
)

const (
	idA = ID("aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa")
	idB = ID("bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb")
	// greeted answers PING and REPLCONF capa.
	greeted = "+PONG\r\n+OK\r\n"
)

func syncWith(replies string, g Greeting, from Position) (answer Answer, sent string, err error) {
	var out bytes.Buffer
	m, err := Greet(bufio.NewReader(strings.NewReader(replies)), &out, g)
	if err == nil {
		answer, err = m.Sync(from)
	}
	return answer, out.String(), err
}

func TestSyncAsksForTheNextByte(t *testing.T) {
	from := Position{idA, 100}
	for reply, want := range map[string]Answer{
		"+CONTINUE\r\n":                                       {Position: from},
		"\n\n+CONTINUE " + string(idB) + "\r\n":               {Position: Position{idB, 100}},
		"+FULLRESYNC " + strings.Repeat("B", 40) + " 700\r\n": {Full: true, Position: Position{idB, 700}},
		"-ERR unknown command 'PSYNC'\r\n\n\n$5\r\n":          {Full: true, Legacy: true},
	} {
		got, sent, err := syncWith(greeted+reply, Greeting{}, from)
		if err != nil || got != want || !strings.Contains(sent, command("PSYNC", string(idA), "101")) {
			t.Errorf("%q: got %+v, %v after sending %q", reply, got, err, sent)
		}
	}
}

func TestFailuresNameTheCauseAndNoSecret(t *testing.T) {
	const password, name = "hunter2", "Zx9Secret"
	auth, renamed := Greeting{Password: password}, Greeting{PSYNCCommand: name}
	for _, c := range []struct {
		greeting Greeting
		replies  string
		is       error
		says     string
	}{
		{Greeting{}, "-NOAUTH Authentication required.\r\n", ErrRefused, "--upstream-password"},
		{Greeting{}, "-LOADING Redis is loading\r\n", ErrNotReady, "LOADING"},
		{Greeting{}, "HTTP/1.1 400 Bad Request\r\n", nil, "not Redis"},
		{Greeting{}, "+PONG\r\n-NOPERM no\r\n", ErrRefused, "+replconf"},
		{Greeting{}, greeted + "-NOPERM no\r\n", ErrRefused, "+psync"},
		{Greeting{}, greeted + "-NOMASTERLINK later\r\n", ErrNotReady, "NOMASTERLINK"},
		{Greeting{}, greeted + "-ERR unknown command 'PSYNC'\r\n-ERR unknown command 'SYNC'\r\n", ErrRefused, "--upstream-psync-command"},
		{Greeting{}, greeted + "+CONTINUE\r\n", ErrRefused, "CONTINUE"},
		{Greeting{}, greeted + "+FULLRESYNC short 1\r\n", nil, "replication id"},
		{Greeting{}, greeted + "+FULLRESYNC " + string(idA) + " -5\r\n", nil, "not an offset"},
		{auth, "-NOAUTH\r\n-WRONGPASS invalid\r\n", ErrRefused, "wrong password"},
		{auth, "+PONG\r\n-ERR Client sent AUTH, but no password is set\r\n", ErrRefused, "has no password"},
		{auth, "+PONG\r\n-ERR unknown command `AUTH`, with args beginning with: `hunter2`\r\n", ErrRefused, "AUTH"},
		{Greeting{Password: "master"}, "+PONG\r\n+OK\r\n+OK\r\n-NOMASTERLINK later\r\n", ErrNotReady, "NOMASTERLINK"},
		{renamed, greeted + "-ERR unknown command 'Zx9Secret'\r\n", ErrRefused, "configured name"},
		{renamed, greeted + "-ERR 'zx9secret' is switched off\r\n", ErrRefused, "switched off"},
		{renamed, greeted, io.EOF, "PSYNC"},
	} {
		_, _, err := syncWith(c.replies, c.greeting, Position{})
		if err == nil || (c.is != nil && !errors.Is(err, c.is)) || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%q: error %v; want %v naming %q", c.replies, err, c.is, c.says)
			continue
		}
		if text := strings.ToLower(err.Error()); strings.Contains(text, password) || strings.Contains(text, strings.ToLower(name)) {
			t.Errorf("a secret is in %q", err)
		}
	}
}

func TestInfoGivesForkPointsAsLastOffsets(t *testing.T) {
	stock := "# Replication\r\nrole:master\r\nredis_version:7.0.15\r\nmaster_replid:" + string(idB) +
		"\r\nmaster_replid2:" + string(idA) + "\r\nmaster_repl_offset:900\r\nsecond_repl_offset:501\r\n"
	want := Info{Server: "redis 7.0.15", Position: Position{idB, 900}, Earlier: []Position{{idA, 500}}}
	if got := parseInfo(stock); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	if got := parseInfo(strings.Replace(stock, ":501", ":-1", 1)); got.Earlier != nil {
		t.Errorf("without a second id: %+v", got.Earlier)
	}
	want.Earlier = []Position{{idB, 7}, {idA, 500}}
	if got := parseInfo(stock + HistoryField + ":" + string(idB) + "=7," + string(idA) + "=500\r\n"); !reflect.DeepEqual(got, want) {
		t.Errorf("from a psyncd: %+v", got)
	}
}

func FuzzHandshakeAsReplica(f *testing.F) {
	for _, rec := range recordings {
		f.Add(toOurHandshake(rec, recorded(f, rec.server, "master")), false)
	}
	f.Add([]byte("+PONG\r\n+OK\r\n+OK\r\n+OK psyncd chain=a,b psyncd-zstd\r\n$11\r\nrole:master\r\n+CONTINUE\r\n"), true)
	f.Fuzz(func(t *testing.T, replies []byte, askInfo bool) {
		const password = "pa55-w0rd-xyzzy"
		m, err := Greet(bufio.NewReader(bytes.NewReader(replies)), io.Discard, Greeting{Password: password, Port: 1, Zstd: true})
		if err == nil && askInfo {
			_, err = m.Info()
		}
		var answer Answer
		if err == nil {
			answer, err = m.Sync(Position{idA, 5})
		}
		if _, idErr := ParseID(string(answer.ID)); err == nil && !answer.Legacy && (idErr != nil || answer.Offset < 0) {
			t.Fatalf("took %+v", answer)
		}
		if errors.Is(err, ErrRefused) && strings.Contains(err.Error(), password) {
			t.Fatalf("the password is in %q", err)
		}
	})
}
