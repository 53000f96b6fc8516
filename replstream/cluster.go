package replstream

import "slices"

// Effect is what a standalone server misses by refusing a command that only
// Cluster nodes run.
type Effect uint8

// The effects.
const (
	// NotCluster marks a command that every server runs.
	NotCluster Effect = iota
	// Harmless marks one that only keeps the cluster's own state.
	Harmless
	// ChangesData marks a barrier: a standalone server that passes it has other data than the shard.
	ChangesData
)

// syncSlotsSteps only track a migration. Its keys come, and go if it fails, as
// ordinary commands or by TRIMSLOTS. CONF is Redis's, and the rest are Valkey's.
var syncSlotsSteps = []string{
	"conf", "establish", "finish", "ack", "capa",
	"snapshot-eof", "request-pause", "paused", "request-failover", "failover-granted",
}

// ClusterEffect sorts a command by its first three words, of which the later
// may be empty. A CLUSTER command that it does not know changes data.
func ClusterEffect(name, sub, step []byte) Effect {
	switch verbOf(name) {
	case slotsVerb:
		return ChangesData
	case clusterVerb:
		if isWord(sub, "setslot") || isWord(sub, "failover") || isWord(sub, "syncslots") && isSyncSlotsStep(step) {
			return Harmless
		}
		return ChangesData
	}
	return NotCluster
}

func isSyncSlotsStep(step []byte) bool {
	return slices.ContainsFunc(syncSlotsSteps, func(known string) bool { return isWord(step, known) })
}

// ClusterNews is what a Scanner has seen of the commands that only Cluster nodes run.
type ClusterNews struct {
	// Barriers counts the units that change data with one. They lie within
	// (From, To], counted in bytes since the Scanner's start.
	Barriers int
	From, To int64
	// Harmless counts the commands that change none.
	Harmless int
	// SetSlot marks a CLUSTER SETSLOT, for which Valkey awaits every replica's ACK.
	SetSlot bool
	// ImportEnded marks the end of a Valkey slot import.
	ImportEnded bool
}

// TakeCluster returns the news since the last call.
func (s *Scanner) TakeCluster() ClusterNews {
	news := s.news
	s.news = ClusterNews{}
	return news
}

// clusterWord takes the second or third word of a CLUSTER command, which counts
// as a barrier until its words show it to be harmless.
func (s *Scanner) clusterWord(word []byte) {
	switch {
	case s.verb == syncSlotsVerb && isSyncSlotsStep(word):
		s.verb, s.news.Harmless = otherVerb, s.news.Harmless+1
		s.news.ImportEnded = s.news.ImportEnded || isWord(word, "finish")
	case s.arg != 1:
	case isWord(word, "syncslots"):
		s.verb = syncSlotsVerb
	case ClusterEffect([]byte("cluster"), word, nil) == Harmless:
		s.verb, s.news.Harmless = otherVerb, s.news.Harmless+1
		s.news.SetSlot = s.news.SetSlot || isWord(word, "setslot")
	}
}

// endBarrier records the unit that started at s.unitStart and ends at end.
func (s *Scanner) endBarrier(end int64) {
	if s.news.Barriers == 0 {
		s.news.From = s.unitStart
	}
	s.news.Barriers++
	s.news.To, s.inBarrier = end, false
}
