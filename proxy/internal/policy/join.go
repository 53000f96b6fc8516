package policy

import "github.com/psyncd/psyncd/replstream"

// Joined is the reason of a partial resync that starts a history.
const Joined = "joined"

// joinMargin is how many round trips' worth of writes must fit into the backlog behind a join.
const joinMargin = 16

// JoinFrom is the offset to join an upstream at: up to most bytes before its
// present, but so late that its backlog is unlikely to lose that offset before
// PSYNC arrives, which would cost a fork. Moved is what it wrote in one round trip.
func JoinFrom(v replstream.Vitals, moved, most int64) replstream.Offset {
	margin := max(v.BacklogSize/2, joinMargin*min(moved, v.BacklogSize))
	back := min(v.BacklogSize-margin, most, int64(v.Offset-v.BacklogFrom))
	return v.Offset - replstream.Offset(max(back, 0))
}
