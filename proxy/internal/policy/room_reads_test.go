package policy

import "testing"

func TestReadersLeaveDescriptorsForReplicas(t *testing.T) {
	if readers, sentinels, rest := ReadRoom(10000, 1024, false, false); readers != 0 || sentinels != 0 || rest != 1024 {
		t.Errorf("listeners that are off got %d and %d, leaving %d", readers, sentinels, rest)
	}
	for _, files := range []int{64, 1024, 65536} {
		readers, sentinels, rest := ReadRoom(10000, files, true, true)
		if readers == 0 || sentinels == 0 || rest < files/4 || readers*readerFiles+sentinels+rest != files {
			t.Errorf("%d descriptors: %d readers and %d Sentinel clients leave %d", files, readers, sentinels, rest)
		}
	}
}
