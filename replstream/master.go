package replstream

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

var (
	// ErrNotReady marks a master that asks to be tried again later.
	ErrNotReady = errors.New("the upstream is not ready")
	// ErrRefused marks a command that the master answered with an error.
	ErrRefused = errors.New("the upstream refused")
)

const (
	longestReply = 4096
	longestInfo  = 1 << 20
)

// Greeting is what we tell a master before PSYNC.
type Greeting struct {
	Username, Password string
	// Port and IP are announced unless they are zero.
	Port int
	IP   string
	// Zstd offers compression, which only a psyncd takes up.
	Zstd bool
	// Barriers asks a psyncd for the commands that only Cluster nodes run, too.
	Barriers bool
	// PSYNCCommand replaces the name PSYNC. It is a secret.
	PSYNCCommand string
}

func (g Greeting) auth() []string {
	if g.Username != "" && g.Username != "default" {
		return []string{"AUTH", g.Username, g.Password}
	}
	return []string{"AUTH", g.Password}
}

// Master is our end of a connection to a master: the replica's half of the
// handshake. The caller sets deadlines.
type Master struct {
	// Chain is set if the master is a psyncd: its id and those of every psyncd above it.
	Chain []string
	// Zstd says that everything after the reply to PSYNC is compressed.
	Zstd bool

	r        *bufio.Reader
	w        io.Writer
	greeting Greeting
}

// Greet runs the handshake up to, and without, PSYNC.
func Greet(r *bufio.Reader, w io.Writer, g Greeting) (*Master, error) {
	m := &Master{r: r, w: w, greeting: g}
	if err := m.authenticate(); err != nil {
		return nil, err
	}
	// As for a stock replica, these travel together, and a refusal costs a feature, not the link.
	var requests [][]string
	if g.Port != 0 {
		requests = append(requests, []string{"REPLCONF", "listening-port", strconv.Itoa(g.Port)})
	}
	if g.IP != "" {
		requests = append(requests, []string{"REPLCONF", "ip-address", g.IP})
	}
	capa := []string{"REPLCONF", "capa", "eof", "capa", "psync2", "capa", capaPsyncd}
	if g.Barriers {
		capa = append(capa, "capa", capaBarriers)
	}
	if g.Zstd {
		capa = append(capa, "capa", capaZstd)
	}
	reply, err := m.callAll(append(requests, capa))
	if err != nil {
		return nil, err
	}
	if strings.HasPrefix(reply, "-NOPERM") {
		// Without REPLCONF no ACK arrives, and the master would drop us each minute.
		return nil, missingPermission("replconf")
	}
	if words := strings.Fields(reply); len(words) >= 3 && words[1] == capaPsyncd {
		m.Chain = strings.Split(strings.Map(chainRune, strings.TrimPrefix(words[2], "chain=")), ",")
		m.Zstd = g.Zstd && slices.Contains(words, capaZstd)
	}
	return m, nil
}

func chainRune(r rune) rune {
	if r == ',' {
		return r
	}
	return hostRune(r)
}

func (m *Master) authenticate() error {
	g := m.greeting
	reply, err := m.call("PING")
	if err != nil {
		return err
	}
	locked := hasPrefix(reply, "-NOAUTH", "-ERR operation not permitted")
	if reply[0] == '-' && !locked && !hasPrefix(reply, "-NOPERM") {
		return m.refusal("PING", reply)
	}
	if g.Password == "" && g.Username == "" {
		if locked {
			return fmt.Errorf("%w: it requires a password; set --upstream-password or --upstream-password-file", ErrRefused)
		}
		return nil
	}
	// The reply is never quoted: some servers echo the arguments.
	switch reply, err = m.call(g.auth()...); {
	case err != nil || reply[0] == '+':
		return err
	case hasPrefix(reply, "-WRONGPASS", "-ERR invalid password"):
		return fmt.Errorf("%w AUTH: wrong password, or the user is unknown or off; check --upstream-user and --upstream-password", ErrRefused)
	case strings.Contains(reply, "no password is set"), strings.Contains(reply, "without any password configured"):
		return fmt.Errorf("%w AUTH: it has no password; remove --upstream-password, or name a user with --upstream-user", ErrRefused)
	case hasPrefix(reply, "-ERR wrong number"):
		return fmt.Errorf("%w AUTH: it is older than Redis 6 and has no users; remove --upstream-user", ErrRefused)
	}
	return fmt.Errorf("%w AUTH; check --upstream-user and --upstream-password", ErrRefused)
}

// AnnounceVersion tells a Valkey master which snapshot format its replicas can read.
func (m *Master) AnnounceVersion(version string) error {
	_, err := m.call("REPLCONF", "version", version)
	return err
}

// AskSnapshotOnly asks for a snapshot without the stream. A master before 6.2
// ignores it. Want, if set, lets a psyncd answer from its store.
func (m *Master) AskSnapshotOnly(want *Want) error {
	request := []string{"REPLCONF", "rdb-only", "1"}
	if want != nil && m.Chain != nil {
		request = append(request, optionAtLeast, strconv.FormatInt(int64(want.AtLeast), 10))
		if want.Optional {
			request = append(request, optionIfPossible, "1")
		}
		if want.Stored {
			request = append(request, optionStored, "1")
		}
		// Last, since an older psyncd stops at an option that it does not know.
		if want.SpareOrigin {
			request = append(request, optionSpare, "1")
		}
	}
	_, err := m.call(request...)
	return err
}

// AskStoredOnly tells a psyncd to take no new snapshot for the PSYNC that follows.
func (m *Master) AskStoredOnly() error {
	_, err := m.call("REPLCONF", optionAtLeast, "0", optionStored, "1")
	return err
}

// Answer is a master's reply to PSYNC.
type Answer struct {
	// Full says that a snapshot follows, taken at Position. Otherwise the stream
	// resumes where we asked, under Position.ID.
	Full bool
	Position
	// Legacy says that the master knows only SYNC. Position is then zero.
	Legacy bool
}

// Sync asks to resume after from, or for a snapshot if from is zero. It falls
// back to SYNC if the master does not know PSYNC.
func (m *Master) Sync(from Position) (Answer, error) {
	request := []string{m.psyncName(), "?", "-1"}
	if from.ID != "" {
		request[1], request[2] = string(from.ID), strconv.FormatInt(from.Offset.Next(), 10)
	}
	reply, err := m.callSync(request...)
	if err == nil && unknownCommand(reply) && m.greeting.PSYNCCommand == "" {
		reply, err = m.callSync("SYNC")
	}
	if err != nil {
		return Answer{}, err
	}
	words := strings.Fields(reply)
	switch {
	case words[0] == "+FULLRESYNC" && len(words) >= 3:
		id, idErr := ParseID(words[1])
		offset, offsetErr := parseOffset(words[2])
		if err := errors.Join(idErr, offsetErr); err != nil {
			return Answer{}, fmt.Errorf("bad +FULLRESYNC: %w", err)
		}
		return Answer{Full: true, Position: Position{id, offset}}, nil
	case words[0] == "+CONTINUE" && from.ID != "":
		if len(words) > 1 {
			if from.ID, err = ParseID(words[1]); err != nil {
				return Answer{}, fmt.Errorf("bad +CONTINUE: %w", err)
			}
		}
		return Answer{Position: from}, nil
	case reply == snapshotFollows:
		// A stock server also answers a renamed PSYNC this way.
		return Answer{Full: true, Legacy: true}, nil
	}
	return Answer{}, m.syncRefusal(reply)
}

const snapshotFollows = "$"

// callSync is call, except that it leaves the start of a snapshot unread.
func (m *Master) callSync(request ...string) (reply string, err error) {
	_, err = m.w.Write(AppendRequest(nil, request...))
	for err == nil && reply == "" {
		var next []byte
		switch next, err = m.r.Peek(1); {
		case err != nil:
		case next[0] == '$':
			reply = snapshotFollows
		case next[0] == '\n':
			_, err = m.r.Discard(1)
		default:
			reply, err = m.reply()
		}
	}
	if err != nil {
		return "", fmt.Errorf("awaiting the reply to PSYNC: %w", err)
	}
	return reply, nil
}

// ProbeSync learns whether PSYNC would be let through, without starting a
// sync. It reports legacy if PSYNC is unknown but SYNC is there.
func (m *Master) ProbeSync() (legacy bool, err error) {
	// A wrong argument count shows that the command exists, and never runs it.
	reply, err := m.call(m.psyncName())
	if err == nil && unknownCommand(reply) && m.greeting.PSYNCCommand == "" {
		legacy = true
		reply, err = m.call("SYNC", "probe")
	}
	if err != nil {
		return false, err
	}
	if !hasPrefix(reply, "-ERR wrong number") {
		return false, m.syncRefusal(reply)
	}
	if legacy || m.greeting.PSYNCCommand != "" {
		return legacy, nil
	}
	// Permissions are checked after the count. Every server turns down a
	// FAILOVER under an id that is not its own, but only after that check.
	reply, err = m.call("PSYNC", string(NewID()), "1", "FAILOVER")
	if hasPrefix(reply, "-NOPERM") {
		return false, missingPermission("psync")
	}
	return false, err
}

// Ack tells the master what we hold. With fsynced it also counts for WAITAOF.
func (m *Master) Ack(offset Offset, fsynced bool) error {
	n := strconv.FormatInt(int64(offset), 10)
	request := []string{"REPLCONF", "ACK", n, "FACK", n}
	if !fsynced {
		request = request[:3]
	}
	_, err := m.w.Write(AppendRequest(nil, request...))
	return err
}

func (m *Master) psyncName() string {
	if m.greeting.PSYNCCommand != "" {
		return m.greeting.PSYNCCommand
	}
	return "PSYNC"
}

// call sends one request and returns the first line of its reply, never empty.
func (m *Master) call(request ...string) (string, error) { return m.callAll([][]string{request}) }

// callAll is call for several requests in one write. It returns the last reply.
func (m *Master) callAll(requests [][]string) (reply string, err error) {
	name := requests[0][0]
	if name == m.greeting.PSYNCCommand {
		name = "PSYNC"
	}
	var encoded []byte
	for _, request := range requests {
		encoded = AppendRequest(encoded, request...)
	}
	if _, err := m.w.Write(encoded); err != nil {
		return "", fmt.Errorf("sending %s: %w", name, err)
	}
	for range requests {
		if reply, err = m.reply(); err != nil {
			return "", fmt.Errorf("awaiting the reply to %s: %w", name, err)
		}
	}
	return reply, nil
}

func (m *Master) reply() (string, error) {
	for {
		line, err := readLine(m.r, longestReply)
		switch {
		case err != nil:
			return "", err
		case len(line) == 0: // a keepalive
		case line[0] == '+' || line[0] == '-' || line[0] == '$':
			return string(line), nil
		default:
			return "", fmt.Errorf("a reply starts with %q: this is not Redis, or it expects TLS (rediss://)", line[0])
		}
	}
}
