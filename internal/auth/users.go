// Package auth decides who may do what on psyncd's Redis listeners.
package auth

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Rights is a set of permissions.
type Rights uint8

// The permissions.
const (
	Sync    Rights = 1 << iota // SYNC, PSYNC and REPLCONF
	Monitor                    // INFO and ROLE
	Admin                      // REPLICAOF and PSYNCD
	// Tool is no permission: it marks a program that takes a snapshot for the present.
	Tool

	All = Sync | Monitor | Admin
)

// DefaultUser is the user that AUTH with only a password logs in as.
const DefaultUser = "default"

// ParseRole returns the rights of a role. The error does not quote the text,
// which is a password when fields were swapped.
func ParseRole(role string) (Rights, error) {
	switch strings.ToLower(role) {
	case "replica":
		return Sync, nil
	case "tool":
		return Sync | Tool, nil
	case "monitor":
		return Monitor, nil
	case "admin":
		return All, nil
	}
	return 0, errors.New("the role must be tool, replica, monitor or admin")
}

type digest = [sha256.Size]byte

// User is a name with its rights and the hash of one password.
type User struct {
	name     string
	nameSum  digest
	password digest
	rights   Rights
}

// NewUser makes a user. The password is plain text, or its SHA-256 hash
// written as "#" or "sha256:" and 64 hexadecimal digits.
func NewUser(name string, rights Rights, password string) (User, error) {
	if name == "" {
		return User{}, errors.New("the user's name is empty")
	}
	sum, err := passwordSum(password)
	if err != nil {
		return User{}, err
	}
	return User{name: name, nameSum: hash(name), password: sum, rights: rights}, nil
}

func hash(s string) digest { return sha256.Sum256([]byte(s)) }

func passwordSum(password string) (digest, error) {
	if password == "" {
		return digest{}, errors.New("the password is empty")
	}
	digits, isHash := strings.CutPrefix(password, "sha256:")
	if !isHash {
		// A password may start with '#'; one that goes on with a long run of hex is a hash.
		digits, isHash = strings.CutPrefix(password, "#")
		isHash = isHash && len(digits) > sha256.Size && strings.Trim(digits, "0123456789abcdefABCDEF") == ""
	}
	if !isHash {
		return hash(password), nil
	}
	sum, err := hex.DecodeString(digits)
	if err != nil || len(sum) != sha256.Size {
		return digest{}, errors.New("a password hash must be 64 hexadecimal digits of SHA-256")
	}
	if digest(sum) == hash("") {
		return digest{}, errors.New("the hash is that of an empty password")
	}
	return digest(sum), nil
}

// Users is an immutable set of users. A nil *Users is empty.
type Users struct {
	list []User
}

// NewUsers collects users. A name may repeat with the same rights, so that an
// old and a new password both work during a rotation.
func NewUsers(users ...User) (*Users, error) {
	rights := make(map[string]Rights, len(users))
	for _, u := range users {
		if earlier, seen := rights[u.name]; seen && earlier != u.rights {
			return nil, fmt.Errorf("user %q is given twice with different roles", u.name)
		}
		rights[u.name] = u.rights
	}
	return &Users{list: slices.Clone(users)}, nil
}

// Inherit returns the set with the upstream's credentials added, unless there
// are none or a user has their name. Only the origin's default user is admin.
func (u *Users) Inherit(name, password string) *Users {
	if name == "" {
		name = DefaultUser
	}
	if password == "" || u.has(name) {
		return u
	}
	inherited := User{name: name, nameSum: hash(name), password: hash(password), rights: Sync | Monitor}
	if name == DefaultUser {
		inherited.rights = All
	}
	return &Users{list: append(slices.Clone(u.all()), inherited)}
}

func (u *Users) all() []User {
	if u == nil {
		return nil
	}
	return u.list
}

func (u *Users) has(name string) bool {
	return slices.ContainsFunc(u.all(), func(user User) bool { return user.name == name })
}

// Required reports whether peers must log in. Without users everyone has all rights.
func (u *Users) Required() bool { return len(u.all()) > 0 }

// HasDefault reports whether there is a user named "default".
func (u *Users) HasDefault() bool { return u.has(DefaultUser) }

// Check returns the rights of a login; an empty name means the default user.
// Its time shows neither which names exist nor how near a guess came. Without
// users it accepts the default user with any password, as Redis's nopass does.
func (u *Users) Check(name, password string) (Rights, bool) {
	if name == "" {
		name = DefaultUser
	}
	if !u.Required() && name == DefaultUser {
		return All, true
	}
	nameSum, sum := hash(name), hash(password)
	var rights, found int
	for _, user := range u.all() {
		match := subtle.ConstantTimeCompare(nameSum[:], user.nameSum[:]) &
			subtle.ConstantTimeCompare(sum[:], user.password[:])
		rights = subtle.ConstantTimeSelect(match, int(user.rights), rights)
		found |= match
	}
	return Rights(rights), found == 1
}
