package replstream

import (
	"slices"
	"strings"
	"testing"
)

func scanNews(t *testing.T, stream string, chunk int) ClusterNews {
	t.Helper()
	s := NewScanner(0)
	for piece := range slices.Chunk([]byte(stream), chunk) {
		if _, err := s.Scan(piece); err != nil {
			t.Fatal(err)
		}
	}
	return s.TakeCluster()
}

func TestClusterCommandsAreSorted(t *testing.T) {
	set := command("SET", "k", "v")
	for line, want := range map[string]Effect{
		"TRIMSLOTS RANGES 1 5 5":                         ChangesData,
		"sflush 0 16383":                                 ChangesData,
		"CLUSTER FLUSHSLOT 5 ASYNC":                      ChangesData,
		"CLUSTER":                                        ChangesData,
		"CLUSTER NOVEL SETSLOT":                          ChangesData,
		"CLUSTER FINISH":                                 ChangesData,
		"CLUSTER SYNCSLOTS":                              ChangesData,
		"CLUSTER SYNCSLOTS NOVEL FINISH":                 ChangesData,
		"CLUSTER " + strings.Repeat("x", 40):             ChangesData,
		"cluster setslot 5 node abc":                     Harmless,
		"CLUSTER FAILOVER FORCE REPLICAID abc":           Harmless,
		"CLUSTER SYNCSLOTS CONF ASM-TASK abc":            Harmless,
		"CLUSTER SYNCSLOTS ESTABLISH SOURCE abc":         Harmless,
		"CLUSTER SYNCSLOTS FINISH STATE failed NAME abc": Harmless,
		"CLUSTER SYNCSLOTS SNAPSHOT-EOF":                 Harmless,
		"SET TRIMSLOTS CLUSTER":                          NotCluster,
		"CLUSTERED k":                                    NotCluster,
	} {
		words := strings.Fields(line)
		padded := append(slices.Clone(words), "", "")
		if got := ClusterEffect([]byte(padded[0]), []byte(padded[1]), []byte(padded[2])); got != want {
			t.Errorf("%s has effect %d, want %d", line, got, want)
		}
		for _, unit := range []string{command(words...), command("MULTI") + set + command(words...) + set + command("EXEC")} {
			news := ClusterNews{SetSlot: strings.Contains(line, "setslot"), ImportEnded: strings.Contains(line, "SLOTS FINISH")}
			if want == Harmless {
				news.Harmless = 1
			}
			if want == ChangesData {
				news.Barriers, news.From, news.To = 1, int64(len(set)), int64(len(set+unit))
			}
			for _, chunk := range []int{1, 7, 50, 1000} {
				if got := scanNews(t, set+unit+set, chunk); got != news {
					t.Errorf("%q in chunks of %d: got %+v, want %+v", unit, chunk, got, news)
				}
			}
		}
	}
}

func TestBarriersAreSpannedOnceTheirUnitsAreWhole(t *testing.T) {
	set, trim := command("SET", "k", "v"), command("TRIMSLOTS", "RANGES", "1", "5", "5")
	whole := set + trim + set + trim
	want := ClusterNews{Barriers: 2, From: int64(len(set)), To: int64(len(whole))}
	if got := scanNews(t, whole+set+command("MULTI")+trim, 1000); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
