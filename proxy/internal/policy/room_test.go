package policy

import "testing"

func TestConnectionsLeaveDescriptorsForTheLinkAndTheStore(t *testing.T) {
	if got, want := Connections(10000, 1<<20, true), (Room{10000, 10000, 64}); got != want {
		t.Errorf("with plenty: got %+v, want %+v", got, want)
	}
	for _, files := range []int{64, 128, 1024, 65536} {
		for _, front := range []bool{false, true} {
			room := Connections(10000, files, front)
			spare := files - room.Listener - tunnelFiles*room.ClientListener - 2*room.Refusals
			if spare < min(files/4, 256) || room.Listener == 0 || (room.ClientListener > 0) != front {
				t.Errorf("%d descriptors, client listener %t: %+v leaves %d", files, front, room, spare)
			}
		}
	}
}
