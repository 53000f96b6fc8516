package replstream

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/psyncd/psyncd/rdbstream"
)

type recording struct {
	server, header   string
	marked           bool
	snapshot, stream int
	offset           Offset
	legacy, getAck   bool
	psync2           bool
}

var recordings = []recording{
	{server: "redis-2.6.17", header: "REDIS0006", snapshot: 99, stream: 344, legacy: true},
	{server: "redis-2.8.24", header: "REDIS0006", snapshot: 99, stream: 370, offset: 1},
	{server: "redis-4.0.14", header: "REDIS0008", marked: true, snapshot: 264, stream: 421, getAck: true, psync2: true},
	{server: "redis-6.2.16", header: "REDIS0009", snapshot: 264, stream: 408, getAck: true, psync2: true},
	{server: "redis-7.4.1", header: "REDIS0012", marked: true, snapshot: 295, stream: 410, getAck: true, psync2: true},
	{server: "valkey-8.0.1", header: "REDIS0011", marked: true, snapshot: 261, stream: 410, getAck: true, psync2: true},
}

func recorded(tb testing.TB, server, side string) []byte {
	tb.Helper()
	data, err := os.ReadFile("testdata/wire/" + server + ".from-" + side + ".bin")
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

// splits gives data cut in two at every byte, and then a byte at a time.
func splits(data []byte) (readers []io.Reader) {
	for i := range data {
		readers = append(readers, io.MultiReader(bytes.NewReader(data[:i]), bytes.NewReader(data[i:])))
	}
	return append(readers, iotest.OneByteReader(bytes.NewReader(data)))
}

// toOurHandshake gives a recording as many replies as our own handshake draws.
func toOurHandshake(rec recording, data []byte) []byte {
	if rec.legacy {
		return bytes.Replace(data, []byte("$99"), []byte("-ERR Unrecognized REPLCONF option: capa\r\n-ERR unknown command 'PSYNC'\r\n$99"), 1)
	}
	// Valkey's replica also sent REPLCONF version.
	return bytes.Replace(data, []byte(strings.Repeat("+OK\r\n", 4)), []byte(strings.Repeat("+OK\r\n", 3)), 1)
}

func TestRecordedMasters(t *testing.T) {
	for _, rec := range recordings {
		t.Run(rec.server, func(t *testing.T) {
			data := toOurHandshake(rec, recorded(t, rec.server, "master"))
			for _, source := range splits(data) {
				replayMaster(t, rec, bufio.NewReader(source), data[len(data)-rec.stream:])
			}
		})
	}
}

func replayMaster(t *testing.T, rec recording, r *bufio.Reader, wantStream []byte) {
	t.Helper()
	m, err := Greet(r, io.Discard, Greeting{Password: "secret", Port: 6380})
	if err != nil {
		t.Fatal(err)
	}
	answer, err := m.Sync(Position{})
	if err != nil || !answer.Full || answer.Legacy != rec.legacy || answer.Offset != rec.offset || (answer.ID == "") != rec.legacy {
		t.Fatalf("answer = %+v, %v", answer, err)
	}
	transfer, err := rdbstream.Open(r)
	if err != nil {
		t.Fatal(err)
	}
	size, err := transfer.WriteTo(io.Discard)
	if header := transfer.Header(); err != nil || int(size) != rec.snapshot || header.Version != rec.header || header.Empty || (transfer.Size == 0) != rec.marked {
		t.Fatalf("snapshot: %d bytes, %+v, %v", size, header, err)
	}

	var stream []byte
	scanner, buf, published := NewScanner(0), make([]byte, 1024), 0
	for {
		n, err := r.Read(buf)
		if errors.Is(err, io.EOF) {
			break
		}
		whole, err := scanner.Scan(buf[:n])
		if err != nil {
			t.Fatal(err)
		}
		if whole > 0 {
			published = len(stream) + whole
			upper := strings.ToUpper(string(wantStream[:published]))
			if strings.Count(upper, "$5\r\nMULTI") != strings.Count(upper, "$4\r\nEXEC\r\n")-strings.Count(upper, "EXEC\r\n\x00") {
				t.Fatalf("offset %d is published inside a transaction", published)
			}
		}
		stream = append(stream, buf[:n]...)
	}
	if !bytes.Equal(stream, wantStream) || published != rec.stream || scanner.TakeGetAck() != rec.getAck {
		t.Fatalf("published %d of %q", published, stream)
	}
}

func TestRecordedReplicas(t *testing.T) {
	for _, rec := range recordings {
		t.Run(rec.server, func(t *testing.T) {
			for _, source := range splits(recorded(t, rec.server, "replica")) {
				replayReplica(t, rec, bufio.NewReader(source))
			}
		})
	}
}

func replayReplica(t *testing.T, rec recording, r *bufio.Reader) {
	t.Helper()
	var (
		offer Offer
		names []string
		acked Offset
	)
	for {
		request, err := ReadRequest(r, Limits{Args: 10, Bytes: 1024})
		if errors.Is(err, io.EOF) {
			break
		}
		switch offset, isAck := ParseAck(request); {
		case err != nil:
			t.Fatal(err)
		case len(request) == 0:
		case isAck:
			acked = offset
		case request[0] == "REPLCONF":
			if err := offer.Apply(request[1:]); err != nil {
				t.Fatalf("%q: %v", request, err)
			}
		default:
			names = append(names, request[0])
		}
	}
	want, wantAck := []string{"PING", "AUTH", "PSYNC"}, rec.offset.Add(rec.stream)
	if rec.legacy {
		want[2], wantAck = "SYNC", 0
	}
	if !slices.Equal(names, want) || offer.Port == 0 || offer.PSYNC2 != rec.psync2 || acked != wantAck || offer.Accepted(nil) != "+OK\r\n" {
		t.Fatalf("commands %q, offer %+v, acknowledged %d", names, offer, acked)
	}
}
