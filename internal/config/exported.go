package config

// DialAddress reads a server's address as --upstream does, for the other commands.
func DialAddress(text, defaultPort string) (string, error) { return dialAddress(text, defaultPort) }

// ReadSecret reads a password file as "psyncd serve" does.
func ReadSecret(path string) (string, error) { return readSecret(expandHome(path)) }
