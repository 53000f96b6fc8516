package rdbstream

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

const mark = "0123456789abcdef0123456789abcdef01234567"

func rdb(magic, body string) string {
	content := []byte(magic + body + "\xff")
	return string(binary.LittleEndian.AppendUint64(content, updateCRC(0, content)))
}

func framings(snapshot string) []string {
	return []string{"\n\n" + LengthLine(int64(len(snapshot))) + snapshot, "\n$EOF:" + mark + "\r\n" + snapshot + mark}
}

func receive(source io.Reader) (body string, h Header, rest string, err error) {
	r := bufio.NewReaderSize(source, 64)
	transfer, err := Open(r)
	if err != nil {
		return "", Header{}, "", err
	}
	var out bytes.Buffer
	_, err = transfer.WriteTo(&out)
	left, _ := io.ReadAll(r)
	return out.String(), transfer.Header(), string(left), err
}

func TestChecksumIsRedis(t *testing.T) {
	if got := updateCRC(0, []byte("123456789")); got != 0xE9C6D914C4B8D9CA {
		t.Errorf("got %016x", got)
	}
}

func TestSnapshotsPassWholeAndLeaveTheStream(t *testing.T) {
	const db7 = "\xfa\x0erepl-stream-db\xc0\x07"
	keys := "\xfe\x00" + strings.Repeat(mark[:39]+"-", 200)
	for snapshot, want := range map[string]Header{
		string(Empty()):               {Version: "REDIS0006", Empty: true},
		rdb("REDIS9999", keys):        {Version: "REDIS9999"},
		rdb("VALKEY080", db7):         {Version: "VALKEY080", DB: 7, Empty: true},
		"REDIS0004" + keys + "\xff":   {Version: "REDIS0004"},
		rdb("REDIS0011", "\xf5a lib"): {Version: "REDIS0011"},
		rdb("REDIS0011", "\xfa\x01k\xc3\x02\x40\xffzz\xfa\x0erepl-stream-db\xc1\x00\x01"+keys): {Version: "REDIS0011", DB: 256},
		"REDIS0011" + keys + "\xff" + strings.Repeat("\x00", 8):                                {Version: "REDIS0011"},
	} {
		for _, framed := range framings(snapshot) {
			for _, wrap := range []func(io.Reader) io.Reader{iotest.HalfReader, iotest.OneByteReader, iotest.DataErrReader} {
				body, h, rest, err := receive(wrap(strings.NewReader(framed + "*1\r\n")))
				if err != nil || body != snapshot || h != want || rest != "*1\r\n" {
					t.Errorf("%.30q: %d bytes, %+v, then %q, %v", framed, len(body), h, rest, err)
				}
			}
		}
	}
}

func TestEveryFlipAndEveryCutIsFound(t *testing.T) {
	snapshot := rdb("REDIS0011", "\xfe\x00\x00\x01k\x05value")
	for i := range snapshot {
		flipped := []byte(snapshot)
		flipped[i] ^= 0x10
		for _, framed := range framings(string(flipped)) {
			if _, _, _, err := receive(strings.NewReader(framed)); !errors.Is(err, ErrCorrupt) {
				t.Errorf("byte %d flipped: %v", i, err)
			}
		}
	}
	for _, framed := range framings(snapshot) {
		for i := range framed {
			if _, _, _, err := receive(strings.NewReader(framed[:i])); err == nil {
				t.Errorf("%q passed", framed[:i])
			}
		}
	}
}

func TestOpenNamesWhatCameInstead(t *testing.T) {
	for _, line := range []string{"-ERR BGSAVE failed", "$0", "$-1", "$EOF:short", "$99999999999999999999"} {
		if _, _, _, err := receive(strings.NewReader(line + "\r\n")); err == nil || !strings.Contains(err.Error(), line) {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func FuzzTransfer(f *testing.F) {
	for _, framed := range framings(rdb("REDIS0011", "\xfa\x0erepl-stream-db\xc2\x01\x00\x00\x00\xfa\x01k\xc3\x01\x01z")) {
		f.Add(framed)
	}
	f.Add("$18\r\nREDIS0011\xff\x00\x00\x00\x00\x00\x00\x00\x00")
	f.Fuzz(func(t *testing.T, input string) {
		body, h, rest, err := receive(strings.NewReader(input))
		slowBody, slowH, slowRest, slowErr := receive(iotest.OneByteReader(strings.NewReader(input)))
		if (err == nil) != (slowErr == nil) || (err == nil && (body != slowBody || h != slowH || rest != slowRest)) {
			t.Fatalf("depends on how it is read: %v against %v", err, slowErr)
		}
		if version, _ := parseMagic([]byte(h.Version)); err != nil || version < firstChecksummed {
			return
		}
		content, sum := []byte(body[:len(body)-8]), binary.LittleEndian.Uint64([]byte(body[len(body)-8:]))
		if sum != 0 && sum != updateCRC(0, content) {
			t.Fatalf("a wrong checksum passed: %q", body)
		}
	})
}
