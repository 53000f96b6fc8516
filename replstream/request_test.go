package replstream

import (
	"bufio"
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
)

var testLimits = Limits{Args: 4, Bytes: 10000}

func read(input string) ([]string, error) {
	return ReadRequest(bufio.NewReader(strings.NewReader(input)), testLimits)
}

func TestReadRequest(t *testing.T) {
	long := strings.Repeat("x", 9000)
	for input, want := range map[string][]string{
		"PING\r\n":                      {"PING"},
		"psync  ? -1\n":                 {"psync", "?", "-1"},
		"AUTH \"a b\"\r\n":              {"AUTH", "a b"},
		"$5 x\r\n":                      {"$5", "x"},
		"AUTH " + long + "\r\n":         {"AUTH", long},
		command("AUTH", "", "a\r\nb"):   {"AUTH", "", "a\r\nb"},
		command("AUTH", long) + "extra": {"AUTH", long},
		"\n":                            nil,
		"*0\r\n":                        nil,
		"*-1\r\n":                       nil,
	} {
		if got, err := read(input); err != nil || !slices.Equal(got, want) {
			t.Errorf("%.40q: got %.40q, %v", input, got, err)
		}
	}
}

func TestReadRequestRefusesBeforeItBuffers(t *testing.T) {
	half := strings.Repeat("x", 6000)
	for input, says := range map[string]string{
		"*5\r\n":                          "more than 4 arguments",
		"a b c d e\r\n":                   "more than 4 arguments",
		"*1\r\n$9223372036854775807\r\n":  "larger than 10000",
		"*1\r\n$99999999999999999999\r\n": "invalid bulk length",
		"*1\r\n$-1\r\n":                   "invalid bulk length",
		"*1\r\n+a\r\n":                    "invalid bulk length",
		"*x\r\n":                          "invalid multibulk length",
		"*1\r\n$1\r\nabc":                 "CRLF",
		"AUTH \"open\r\n":                 "quotes",
		command(half, half):               "larger than 10000",
		half + half + half:                "larger than 10000",
	} {
		if _, err := read(input); !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), says) {
			t.Errorf("%.40q: error %v; want %q", input, err, says)
		}
	}
}

func TestParsePSYNC(t *testing.T) {
	for input, want := range map[string]Position{
		string(idA) + " 101":                 {idA, 100},
		strings.Repeat("A", 40) + " 1":       {idA, 0},
		"? -1":                               {},
		string(idA) + " 0":                   {},
		string(idA) + " -1":                  {},
		string(idA) + " 9223372036854775807": {},
		"abc 5":                              {},
	} {
		if got, err := ParsePSYNC(strings.Fields(input)); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", input, got, err)
		}
	}
	if _, err := ParsePSYNC([]string{string(idA), "1", "failover"}); !errors.Is(err, ErrFailover) {
		t.Errorf("FAILOVER: %v", err)
	}
}

func TestOfferKeepsToOneChannel(t *testing.T) {
	for input, accepted := range map[string]bool{
		"capa eof capa psync2 capa dual-channel capa rdb-channel-repl": true,
		"rdb-no-compress 1 rdb-no-checksum 1":                          true,
		"version 8.0.1":                                                true,
		"rdb-channel 1":                                                false,
		"set-rdb-client-id 5":                                          false,
		"compression 1":                                                false,
		"rdb-filter-only functions":                                    false,
		"listening-port 70000":                                         false,
		"capa":                                                         false,
	} {
		var offer Offer
		if err := offer.Apply(strings.Fields(input)); (err == nil) != accepted || offer.Accepted([]string{"x"}) != "+OK\r\n" {
			t.Errorf("%s: %v", input, err)
		}
	}
}

func TestOlderVersion(t *testing.T) {
	for _, c := range [][3]string{{"9.0.0", "8.10.1", "8.10.1"}, {"8.2.0", "8.10.0", "8.2.0"}, {"9.0.0", "", "9.0.0"}} {
		if got := OlderVersion(c[0], c[1]); got != c[2] {
			t.Errorf("OlderVersion(%q, %q) = %q", c[0], c[1], got)
		}
	}
}

func FuzzReadRequest(f *testing.F) {
	for _, seed := range []string{"PING\r\n", "AUTH 'a\\'b' \"\\x41\"\n", command("PSYNC", "?", "-1"), "*1\r\n$9223372036854775807\r\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		args, err := read(input)
		if err != nil {
			return
		}
		if len(args) > testLimits.Args || len(strings.Join(args, "")) > testLimits.Bytes {
			t.Fatalf("took %q", args)
		}
		if again, err := read(command(args...)); err != nil || !slices.Equal(args, again) {
			t.Fatalf("%q reads back as %q, %v", args, again, err)
		}
	})
}

func FuzzHandshakeAsMaster(f *testing.F) {
	for _, rec := range recordings {
		f.Add(recorded(f, rec.server, "replica"))
	}
	f.Add([]byte(command("REPLCONF", "ip-address", "a\r\nrole:master,port=1", optionAtLeast, "5", optionIfPossible, "1")))
	f.Fuzz(func(t *testing.T, input []byte) {
		var offer Offer
		for r := bufio.NewReader(bytes.NewReader(input)); ; {
			request, err := ReadRequest(r, Limits{Args: 10, Bytes: 1024})
			if err != nil {
				return
			}
			if len(request) == 0 {
				continue
			}
			if err := offer.Apply(request[1:]); err != nil && strings.ContainsAny(err.Error(), "\r\n") {
				t.Fatalf("a reply of several lines: %q", err)
			}
			from, _ := ParsePSYNC(request[1:])
			acked, _ := ParseAck(request)
			if strings.ContainsAny(offer.IP, "\r\n,= ") || from.Offset < 0 || acked < 0 || offer.Port < 0 {
				t.Fatalf("took %+v, %+v and %d", offer, from, acked)
			}
		}
	})
}
