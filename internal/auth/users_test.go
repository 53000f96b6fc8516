package auth

import (
	"fmt"
	"strings"
	"testing"
)

func user(t *testing.T, name string, rights Rights, password string) User {
	t.Helper()
	u, err := NewUser(name, rights, password)
	if err != nil {
		t.Fatal(err)
	}
	return u
}

func users(t *testing.T, list ...User) *Users {
	t.Helper()
	u, err := NewUsers(list...)
	if err != nil {
		t.Fatal(err)
	}
	return u
}

// expect checks a login; 0 means that it is refused.
func expect(t *testing.T, u *Users, name, password string, want Rights) {
	t.Helper()
	if got, ok := u.Check(name, password); got != want || ok != (want != 0) {
		t.Errorf("Check(%q, %q) = %b, %t; want %b", name, password, got, ok, want)
	}
}

func TestCheck(t *testing.T) {
	u := users(t, user(t, DefaultUser, All, "root"), user(t, "edge", Sync, "old"), user(t, "edge", Sync, "new"), user(t, "eye", Monitor, "see"))
	expect(t, u, "default", "root", All)
	expect(t, u, "", "root", All)
	expect(t, u, "edge", "old", Sync)
	expect(t, u, "edge", "new", Sync)
	expect(t, u, "eye", "see", Monitor)
	expect(t, u, "edge", "root", 0)
	expect(t, u, "Edge", "new", 0)
	expect(t, u, "edge", "", 0)
	expect(t, u, "nobody", "root", 0)
}

func TestNoUsers(t *testing.T) {
	for _, u := range []*Users{nil, users(t), users(t).Inherit("", "")} {
		if u.Required() || u.HasDefault() {
			t.Error("an empty set asks for a login")
		}
		expect(t, u, "default", "anything", All)
		expect(t, u, "edge", "anything", 0)
	}
}

func TestHashedPasswords(t *testing.T) {
	sum := fmt.Sprintf("%x", hash("secret"))
	for _, written := range []string{"#" + sum, "sha256:" + sum, "sha256:" + strings.ToUpper(sum)} {
		u := users(t, user(t, "edge", Sync, written))
		expect(t, u, "edge", "secret", Sync)
		expect(t, u, "edge", written, 0)
		expect(t, u, "edge", sum, 0)
	}
	for _, literal := range []string{"#abc123", sum, "#" + sum + "z"} {
		expect(t, users(t, user(t, "edge", Sync, literal)), "edge", literal, Sync)
	}
	for _, bad := range []string{"", "#" + sum[1:], "sha256:" + sum + "  -", "sha256:", fmt.Sprintf("#%x", hash(""))} {
		if _, err := NewUser("edge", Sync, bad); err == nil || strings.Contains(err.Error(), sum[1:9]) {
			t.Errorf("NewUser with %q: %v", bad, err)
		}
	}
}

func TestInherit(t *testing.T) {
	var none *Users
	expect(t, none.Inherit("", "pw"), "default", "pw", All)
	expect(t, none.Inherit("default", "pw"), "default", "pw", All)

	named := none.Inherit("psyncd", "pw")
	expect(t, named, "psyncd", "pw", Sync|Monitor)
	expect(t, named, "default", "pw", 0)
	if !named.Required() || named.HasDefault() {
		t.Error("a named upstream user must require a login and add no default user")
	}

	own := users(t, user(t, DefaultUser, All, "own"))
	expect(t, own.Inherit("", "pw"), "default", "pw", 0)
	expect(t, own.Inherit("psyncd", "pw"), "psyncd", "pw", Sync|Monitor)
	expect(t, own, "psyncd", "pw", 0)

	// The upstream's password is sent as it is, so it is never a hash.
	hashLike := fmt.Sprintf("#%x", hash("secret"))
	expect(t, none.Inherit("", hashLike), "default", hashLike, All)
	expect(t, none.Inherit("", hashLike), "default", "secret", 0)
}

func TestOneNameHasOneRole(t *testing.T) {
	if _, err := NewUsers(user(t, "edge", Sync, "a"), user(t, "edge", All, "b")); err == nil {
		t.Error("two roles for one name were accepted")
	}
}

func TestParseRole(t *testing.T) {
	for role, want := range map[string]Rights{"replica": Sync, "monitor": Monitor, "Admin": Sync | Monitor | Admin, "root": 0, "": 0} {
		if got, err := ParseRole(role); got != want || (err == nil) != (want != 0) {
			t.Errorf("ParseRole(%q) = %b, %v", role, got, err)
		}
	}
}
