#!/usr/bin/env bash
# Makes stand-ins for the public base images from this machine's own programs, so
# that the images can be built and run without a registry: PREFIX-go, PREFIX-base,
# PREFIX-redis and PREFIX-prometheus. Usage: deploy/standins.sh PREFIX
set -euo pipefail
umask 022

prefix=${1:?usage: deploy/standins.sh PREFIX}
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT

# add IMAGE NAME [PROGRAM] copies a program, with the libraries that it loads.
add() {
	local root=$work/$1 path library
	path=$(command -v "${3:-$2}") || { echo "${3:-$2} is not installed." >&2; exit 1; }
	install -D -m 755 "$path" "$root/bin/$2"
	for library in $(ldd "$path" 2>/dev/null | grep -o '/[^ ]*'); do
		install -D -m 755 "$library" "$root$library"
	done
}

# import IMAGE [INSTRUCTION...]
import() {
	local name=$1 changes=() instruction
	shift
	for instruction in 'ENV PATH=/usr/local/go/bin:/usr/local/bin:/bin' "$@"; do
		changes+=(--change "$instruction")
	done
	install -d -m 1777 "$work/$name/tmp"
	tar -cf - -C "$work/$name" . | docker import "${changes[@]}" - "$prefix-$name"
}

import base

add go sh
add go mkdir
mkdir -p "$work/go/usr/local/go"
tar -chf - -C "$(go env GOROOT)" --exclude testdata --exclude ./test --exclude ./src/cmd . | tar -xf - -C "$work/go/usr/local/go"
# What this machine has compiled already: the packages, and the cache entries that name them.
cache=$(go env GOCACHE)
(cd "$(dirname "$0")/.." && CGO_ENABLED=0 go list -trimpath -deps -export -f '{{with .Export}}{{println .}}{{end}}' ./cmd/psyncd) >"$work/packages"
sed 's|.*/||; s|-d$||' "$work/packages" | grep -rlF -f - --include '*-a' "$cache" >"$work/entries"
mkdir -p "$work/go/cache"
cat "$work/packages" "$work/entries" | cut -c "$((${#cache} + 2))-" | tar -cf - -C "$cache" -T - | tar -xf - -C "$work/go/cache"
import go 'ENV HOME=/tmp GOCACHE=/cache'

add redis redis-server "${REDIS_SERVER:-redis-server}"
# A local snapshot is cleaned up by a shell script.
add redis sh
add redis rm
add redis redis-cli
add redis redis-benchmark
mkdir "$work/redis/data"
import redis 'WORKDIR /data' 'VOLUME /data' 'CMD ["redis-server"]'

add prometheus prometheus
import prometheus 'ENTRYPOINT ["/bin/prometheus"]'
