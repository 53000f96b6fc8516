package policy

// readerFiles is the two sockets of a connection to the read listener.
const readerFiles = 2

// ReadRoom is how many connections the read and Sentinel listeners serve, and the
// descriptors that they leave for Connections. One that is off takes none.
func ReadRoom(maxClients, files int, reads, sentinel bool) (readers, sentinels, rest int) {
	if reads {
		readers = max(min(maxClients, files/2/readerFiles), 1)
	}
	if sentinel {
		sentinels = max(min(maxClients, files/4), 1)
	}
	return readers, sentinels, files - readers*readerFiles - sentinels
}
