package files

import (
	"encoding/json"
	"testing"
)

func TestOnlyTheFormatsFieldsReachTheManifest(t *testing.T) {
	text, err := json.Marshal(&Blob{Serial: 1, From: 2, To: 3, Records: 4, SyncedRecords: 5, DiskSize: 6, Gone: true})
	if want := `{"serial":1,"from":2,"to":3,"records":4}`; err != nil || string(text) != want {
		t.Errorf("got %s and %v, want %s", text, err, want)
	}
}
