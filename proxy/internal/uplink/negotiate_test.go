package uplink

import (
	"errors"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/storetest"
)

func TestNoFullSyncIsAskedForWhileTheDiskHangs(t *testing.T) {
	m := &master{mode: "refuse"}
	follow(t, m, func(t *testing.T, link *Link, store *troubled) {
		storetest.Append(t, store.Store) // which the master lacks
		store.hung.Store(true)
		m.with(func() { m.mode = "" })
		pass(time.Minute)
		if err := link.State().Err; !errors.Is(err, errDiskHangs) {
			t.Errorf("the last attempt ended with %v", err)
		}
		store.hung.Store(false)
		if pass(longestRefused); !link.State().Up() {
			t.Errorf("the link is %+v", link.State())
		}
	})
}
