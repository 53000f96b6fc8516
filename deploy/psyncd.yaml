# Every key is a flag of "psyncd serve"; "psyncd serve --help" lists them all.
# Try changes with: psyncd check --config /etc/psyncd/psyncd.yaml
# A reload applies users, passwords and certificates. The rest takes a restart.

# The master: HOST:PORT, rediss://HOST:PORT for TLS,
# redis+sentinel://HOST:PORT,HOST:PORT/NAME or redis+cluster://HOST:PORT,HOST:PORT/shard/SLOT.
upstream: 127.0.0.1:6379

# Its credentials. Replicas must give psyncd the same, unless you set others below.
#upstream-user: replicator
#upstream-password-file: /etc/psyncd/upstream-password

# Where replicas connect. An address off loopback needs a password, here or upstream.
listen: 127.0.0.1:6380

# Passes applications through to the master, and serves replicas too.
#client-listen: 127.0.0.1:6381

# Metrics, probes and the status page; and TLS and basic auth for them.
http: 127.0.0.1:9380
#http-config: /etc/psyncd/web.yml

# The store. Under systemd, another folder needs ReadWritePaths= in the unit.
dir: /var/lib/psyncd

# What the snapshot leaves of this is backlog: the more, the longer a replica can be
# away. By default 4 times the largest snapshot so far, at least 2gb, with an
# incoming one on top, within the volume.
#max-disk: 20gb

# Keep every point of this period restorable with "psyncd export", within max-disk.
#restore-window: 24h

# Where fresh snapshots come from, in order. "replicas" spares the origin its forks.
# "local" makes them with a redis-server on this machine, which needs memory for the
# whole dataset.
snapshot-from: [replicas, origin]

# Keep serving the old data if the master comes back empty.
#on-empty-origin: hold

# Who may connect: one password, or a file of NAME:ROLE:PASSWORD lines with the
# roles replica, tool, monitor and admin.
#requirepass-file: /etc/psyncd/password
#users-file: /etc/psyncd/users

# TLS on all Redis listeners.
#tls-cert: /etc/psyncd/cert.pem
#tls-key: /etc/psyncd/key.pem

#log-level: debug
