package policy

// tunnelFiles is two sockets and, for splice, a pipe each way.
const tunnelFiles = 6

// Room is how many connections each listener serves, and how many more it tells
// at a time that there are too many.
type Room struct{ Listener, ClientListener, Refusals int }

// Connections shares out the process's descriptors, so that no crowd on one
// listener takes those of the other, the link or the store.
func Connections(maxClients, files int, clientListener bool) Room {
	reserve := min(files/2, 512)
	files -= reserve
	room := Room{Listener: min(maxClients, files), Refusals: max(reserve/8, 1)}
	if clientListener {
		room.Listener = min(maxClients, files/2)
		room.ClientListener = min(maxClients, (files-room.Listener)/tunnelFiles)
	}
	return room
}
