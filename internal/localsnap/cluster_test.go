package localsnap

import (
	"slices"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/replstream"
)

func TestOnlyHarmlessClusterCommandsAreReplayed(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	rec := record(t, origin, func() { origin.Do("SET", "k", "v") })
	harmless := replstream.AppendRequest(nil, "CLUSTER", "SETSLOT", "5", "STABLE")
	harmless = replstream.AppendRequest(harmless, "CLUSTER", "SYNCSLOTS", "FINISH", "STATE", "success", "NAME", "n")
	rec.stream = slices.Concat(harmless, rec.stream, harmless)
	rdb, _, err := run(t.Context(), options(t), rec.feed())
	must(t, err)
	wantData(t, rdb, origin)

	for cause, command := range map[string][]string{
		"Cluster nodes only": {"CLUSTER", "FLUSHSLOT", "5"},
		"WRONGTYPE":          {"LPUSH", "k", "v"},
	} {
		bad := rec
		bad.stream = replstream.AppendRequest(slices.Clone(rec.stream), command...)
		_, _, err := run(t.Context(), options(t), bad.feed())
		wantError(t, err, cause)
	}
}
