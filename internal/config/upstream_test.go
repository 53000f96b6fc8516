package config

import (
	"net/url"
	"testing"

	"pgregory.net/rapid"
)

func TestUpstreamForms(t *testing.T) {
	for _, c := range []struct {
		text, want, user, password string
		tls                        bool
	}{
		{text: "db:7000", want: "db:7000"},
		{text: " db \t7000 ", want: "db:7000"},
		{text: "db", want: "db:6379"},
		{text: "7000", want: "127.0.0.1:7000"},
		{text: "[::1]:7000", want: "[::1]:7000"},
		{text: "::1 7000", want: "[::1]:7000"},
		{text: "2001:db8:: 7000", want: "[2001:db8::]:7000"},
		{text: "redis://[::1]", want: "[::1]:6379"},
		{text: "redis://[fe80::1%25eth0]:7000", want: "[fe80::1%eth0]:7000"},
		{text: "REDISS://db:7000/0", want: "db:7000", tls: true},
		{text: "valkeys://db/", want: "db:6379", tls: true},
		{text: "redis://:pw@db", want: "db:6379", password: "pw"},
		{text: "u:pw@db", want: "db:6379", user: "u", password: "pw"},
		{text: "redis://u:p@ss/w:o#r?d 100%@db", want: "db:6379", user: "u", password: "p@ss/w:o#r?d 100%"},
		{text: "redis://u:p%40ss%2F%25+@db", want: "db:6379", user: "u", password: "p@ss/%+"},
		{text: "rediss+sentinel://u:p/w@a, [::1]:1/my%40master", want: "redis+sentinel://a:26379,[::1]:1/my@master", user: "u", password: "p/w", tls: true},
		{text: "redis+cluster://a:1,b/16383", want: "redis+cluster://a:1,b:6379/16383"},
		{text: "redis+cluster://a:1/shard/5/", want: "redis+cluster://a:1/shard/5"},
	} {
		got := args("--upstream", c.text).must(t)
		equal(t, c.text, []any{got.Upstream.String(), got.Access.Username, got.Access.Password, got.Access.UpstreamTLS != nil},
			[]any{c.want, c.user, c.password, c.tls})
	}
}

func TestBadUpstreams(t *testing.T) {
	for text, cause := range map[string]string{
		"http://u:" + secret + "@db":      "scheme",
		"unix:///run/redis.sock":          "scheme",
		"redis://u:" + secret:             "port must be",
		"redis://u:" + secret + "@db:1e6": "port must be",
		"redis://" + secret + "@db":       "redis://:PASSWORD@HOST",
		"redis://:" + secret + "%41%@db":  "ambiguous",
		"redis://:" + secret + "%41@x@db": "ambiguous",
		"redis://db?password=" + secret:   "no options",
		"redis://db/3":                    "every database",
		"redis://":                        "HOST:PORT",
		"::1:6379":                        "brackets",
		"db:":                             "HOST:PORT",
		"db:0":                            "from 1 to",
		"db 6379 " + secret:               "one HOST:PORT",
		"a:1,b:2":                         "redis+sentinel://",
		"redis+sentinel://a:1":            "master's name",
		"redis+cluster://a:1/shard":       "slot",
		"redis+cluster://a:1":             "slot",
		"redis+cluster://a:1/16384":       "slot",
	} {
		args("--upstream", text).refused(t, "--upstream:", cause)
	}
}

func TestAnyEscapedPasswordSurvivesAURL(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		user, password := rapid.String().Draw(t, "user"), rapid.String().Draw(t, "password")
		u, err := parseUpstream("redis://" + url.UserPassword(user, password).String() + "@db:1")
		if err != nil || u.user != user || u.password != password || u.String() != "db:1" {
			t.Fatalf("got %q, %q, %s, %v", u.user, u.password, u, err)
		}
	})
}
