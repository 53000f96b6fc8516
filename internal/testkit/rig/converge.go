package rig

import (
	"context"
	"fmt"
)

// Position is where a node stands in a replication history. Redis before 4.0
// shows no ID, and before 2.8 no Offset, which is then -1.
type Position struct {
	ID     string
	Offset int64
}

// Node is a *Redis or a *Psyncd.
type Node interface {
	fmt.Stringer
	// TryPosition fails if the node is down, or if its link to its master is.
	TryPosition() (Position, error)
}

// TryPosition implements Node.
func (r *Redis) TryPosition() (Position, error) {
	info, err := r.TryInfo()
	if err != nil {
		return Position{}, err
	}
	if info["role"] != "master" && info["master_link_status"] != "up" {
		return Position{}, fmt.Errorf("its link to port %s is down", info["master_port"])
	}
	return r.position(info), nil
}

func (r *Redis) position(info Info) Position {
	if info["role"] != "master" && !r.Version.AtLeast(4, 0) {
		return Position{Offset: info.Int("slave_repl_offset")}
	}
	return Position{ID: info["master_replid"], Offset: info.Int("master_repl_offset")}
}

// Position is the server's id and offset, whatever the state of its link.
func (r *Redis) Position() Position {
	r.t.Helper()
	return r.position(r.Info())
}

// Offset is the offset of Position.
func (r *Redis) Offset() int64 {
	r.t.Helper()
	return r.Position().Offset
}

// TryDigest is DEBUG DIGEST of a server that may be down or loading.
func (r *Redis) TryDigest() (string, error) {
	return r.Client.Do(context.Background(), "DEBUG", "DIGEST").Text()
}

// Digest is DEBUG DIGEST.
func (r *Redis) Digest() string {
	r.t.Helper()
	digest, err := r.TryDigest()
	must(r.t, "DEBUG DIGEST on "+r.name, err)
	return digest
}

// Converged waits until every node has the origin's id and offset, and every
// server its digest. Writes must have stopped.
func Converged(t T, origin *Redis, nodes ...Node) {
	t.Helper()
	Eventually(t, "all to agree with "+origin.name, func() error { return Agree(origin, nodes...) })
}

// Agree is one look at what Converged waits for. Different data at the same
// position is a Final error.
func Agree(origin *Redis, nodes ...Node) error {
	at, err := origin.TryPosition()
	if err != nil {
		return fmt.Errorf("%s: %w", origin, err)
	}
	if err := allAt(at, nodes); err != nil {
		return err
	}
	exact := origin.Version.AtLeast(2, 8)
	var servers []*Redis
	for _, node := range nodes {
		if server, ok := node.(*Redis); ok {
			servers = append(servers, server)
			exact = exact && server.Version.AtLeast(2, 8)
		}
	}
	differ, err := compareDigests(origin, servers)
	if differ && exact && allAt(at, append([]Node{origin}, nodes...)) == nil {
		return Final(fmt.Errorf("diverged at %v: %w", at, err))
	}
	return err
}

func allAt(want Position, nodes []Node) error {
	for _, node := range nodes {
		got, err := node.TryPosition()
		if err != nil {
			return fmt.Errorf("%s: %w", node, err)
		}
		if got.ID != want.ID && got.ID != "" && want.ID != "" || got.Offset != want.Offset && got.Offset >= 0 && want.Offset >= 0 {
			return fmt.Errorf("%s is at %v, not %v", node, got, want)
		}
	}
	return nil
}

func compareDigests(origin *Redis, servers []*Redis) (differ bool, err error) {
	if len(servers) == 0 {
		return false, nil
	}
	want, err := origin.TryDigest()
	if err != nil {
		return false, fmt.Errorf("%s: %w", origin, err)
	}
	for _, server := range servers {
		got, err := server.TryDigest()
		if err != nil {
			return false, fmt.Errorf("%s: %w", server, err)
		}
		if got != want {
			return true, fmt.Errorf("%s has digest %s, and %s has %s", server, got, origin, want)
		}
	}
	return false, nil
}

// SameData waits for equal digests alone, for servers that share no id and offset.
func SameData(t T, origin *Redis, servers ...*Redis) {
	t.Helper()
	Eventually(t, "the data of "+origin.name, func() error {
		_, err := compareDigests(origin, servers)
		return err
	})
}

// Reached waits until every node is linked and at or past offset. Writes may go on.
func Reached(t T, offset int64, nodes ...Node) {
	t.Helper()
	for _, node := range nodes {
		Eventually(t, fmt.Sprintf("%s to reach offset %d", node, offset), func() error {
			at, err := node.TryPosition()
			if err == nil && at.Offset < offset {
				return fmt.Errorf("it is at %d", at.Offset)
			}
			return err
		})
	}
}

// Nodes joins a slice of servers and further nodes into one list.
func Nodes(servers []*Redis, more ...Node) []Node {
	nodes := append([]Node(nil), more...)
	for _, server := range servers {
		nodes = append(nodes, server)
	}
	return nodes
}
